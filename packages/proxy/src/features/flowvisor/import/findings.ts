import { FaultError } from '@flowprism/policy';
import type { Fault, Location } from '@flowprism/policy';
import type { Warning } from './model.ts';
import { FlowVisorError } from './values.ts';

const MAX_FAULTS = 100;

/** What a reader has to say of its file. A fault stops the import, and a warning does not. */
export class Findings {
  readonly warnings: Warning[] = [];
  private readonly faults: Fault[] = [];

  warn(at: Location, message: string): void {
    this.warnings.push({ at, message });
  }

  /** Runs one step, and places its FlowVisorError at `at`. */
  attempt(at: Location, step: () => void): void {
    try {
      step();
    } catch (error) {
      if (!(error instanceof FlowVisorError)) throw error;
      if (this.faults.push({ ...at, message: error.message }) === MAX_FAULTS) this.throwFaults();
    }
  }

  throwFaults(): void {
    if (this.faults.length > 0) throw new FaultError(this.faults);
  }
}

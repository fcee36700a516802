import { PortSet } from '@flowprism/policy';
import type { Dpid } from '@flowprism/policy';

export interface Failure {
  readonly slice: string;
  readonly dpid: Dpid;
  /** `PortSet.ALL` is the whole switch. */
  readonly ports: PortSet;
}

/** Simulated failures, each inside one slice (the FlowVisor paper, section 4.1). A restart mends them all. */
export class Failures {
  readonly #failures = new Map<string, Failure>();
  readonly #changed: (dpid: Dpid) => void;

  constructor(changed: (dpid: Dpid) => void) {
    this.#changed = changed;
  }

  list(): Failure[] {
    return [...this.#failures.values()];
  }

  get(slice: string, dpid: Dpid): PortSet | undefined {
    return this.#failures.get(`${dpid} ${slice}`)?.ports;
  }

  fail({ slice, dpid, ports }: Failure): void {
    this.#set({ slice, dpid, ports: this.get(slice, dpid)?.union(ports) ?? ports });
  }

  /** A failed switch can only be mended whole. */
  mend({ slice, dpid, ports }: Failure): void {
    const failed = this.get(slice, dpid) ?? PortSet.NONE;
    if (ports.isAll || !failed.isAll) this.#set({ slice, dpid, ports: failed.subtract(ports) });
  }

  #set(failure: Failure): void {
    const key = `${failure.dpid} ${failure.slice}`;
    if (failure.ports.isEmpty) this.#failures.delete(key);
    else this.#failures.set(key, failure);
    this.#changed(failure.dpid);
  }
}

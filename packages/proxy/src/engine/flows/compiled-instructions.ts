/** For the hot path: instructions that are more than plain outputs. They get the plain path's own checks. */
import { readInstructions, stageInstructions } from '@flowprism/openflow';
import type { Match, Version } from '@flowprism/openflow';
import { compile, dress } from '../actions/program.ts';
import type { Program } from '../actions/program.ts';
import { splitsByTag } from '../actions/versions.ts';
import { attempt } from './tenant.ts';
import type { Tenant } from './tenant.ts';

/** Leaves room in a message for any match. */
const MAX_LENGTH = 60_000;

export interface Compiled {
  readonly program: Program;
  /** The instructions for the switch are the first `length` bytes, until the next rule is compiled. */
  readonly view: DataView;
  readonly length: number;
}

/** Undefined for a rule that takes two entries, and for one that is refused: the plain path says why. */
export function compileInPlace(
  tenant: Tenant,
  guest: Version,
  tableId: number,
  match: Match,
  source: DataView,
  bytes: Buffer,
  start: number,
  end: number,
): Compiled | undefined {
  const { version } = tenant.driver.dialect;
  return attempt(() => {
    const instructions = readInstructions(guest, source, bytes, start, end);
    if (splitsByTag(instructions, match, guest, version)) return undefined;
    const program = compile(tenant, { instructions, match, tableId }, 'refuse');
    const dressed = dress(tenant, program, guest, match);
    tenant.driver.strategy.table(tableId).abilities.check(dressed);
    const { view, length } = stageInstructions(version, dressed);
    return length > MAX_LENGTH ? undefined : { program, view, length };
  });
}

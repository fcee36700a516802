/** What an audit sends to the switch. Each is safe at any moment, since it follows from the records of that moment. */
import { FlowCommand, flowMod, NO_COOKIE, OF13, RemovedReason } from '@flowprism/openflow';
import type { FlowStats, Message } from '@flowprism/openflow';
import type { FlowDriver } from '../flows/flow-driver.ts';
import { fieldsOf, makeEntry } from '../strategies/entry.ts';
import type { Entries, Entry } from '../strategies/entry.ts';
import { entrySteps } from '../strategies/transition.ts';
import { expectedAt } from './expected.ts';
import type { Expected } from './expected.ts';

/** The proxy's own entries are put back. A guest's rule that lost an entry ends, as if its guest had deleted it. */
export function mendMissing(driver: FlowDriver, missing: readonly Expected[]): void {
  const own: Entries = new Map();
  for (const { entry, holder } of missing) {
    if (!holder) own.set(entry.key, entry);
    const ref = holder?.tenant.book.placement.holder(holder.place);
    const rule = ref ? holder!.tenant.book.read(ref) : undefined;
    if (rule && rule.generation === entry.generation) holder!.tenant.remove([rule], RemovedReason.DELETE);
  }
  driver.carryOut(entrySteps(new Map(), own));
}

/** A modify keeps the counters, but on Open vSwitch it starts a hard timeout again. */
export function rewrite(driver: FlowDriver, altered: readonly { flow: FlowStats; entry: Entry }[]): void {
  const modifiable = altered.filter(({ flow, entry }) => !flow.opaque && entry.hardTimeout === 0);
  const after = new Map(altered.map(({ entry }) => [entry.key, entry]));
  send(driver, entrySteps(entriesOf(modifiable.map(({ flow }) => flow)), after).phases.flat());
}

/** Spares a flow that is listed just like one of the proxy's, which would go with it. A 1.0 delete names no table. */
export function removeStrictly(driver: FlowDriver, flows: readonly FlowStats[]): void {
  const byTable = driver.dialect.version === OF13;
  const alone = flows.filter((flow) => !expectedAt(driver, byTable ? flow : { ...flow, tableId: 0 }));
  send(driver, entrySteps(entriesOf(alone), new Map()).phases.flat());
}

/**
 * For entries whose match the switch cannot list in full, so that no strict delete names them. A wide delete is
 * sent where it can take no entry of the proxy's with it. Returns the other entries.
 */
export function removeWidely(driver: FlowDriver, flows: readonly FlowStats[]): FlowStats[] {
  if (flows.length === 0) return [];
  const ours = [...driver.holdings().entries.values()];
  const byCookie = driver.dialect.version === OF13;
  const deletes: Message[] = [];
  const stuck = flows.filter(({ tableId, cookie, match }) => {
    const named = (entry: Entry) => !byCookie || (entry.tableId === tableId && entry.cookie === cookie);
    if (ours.some((entry) => named(entry) && match.covers(entry.match))) return true;
    const filter = { tableId, match, ...(byCookie && { cookie, cookieMask: NO_COOKIE }) };
    deletes.push(flowMod({ ...filter, command: FlowCommand.DELETE }));
    return false;
  });
  send(driver, deletes);
  return stuck;
}

/** The barrier keeps a guest's next request from overtaking these. */
export function send(driver: FlowDriver, messages: readonly Message[]): void {
  if (messages.length === 0) return;
  driver.carryOut({ phases: [messages], removed: [] });
  driver.datapath.lane(0).barrier();
}

function entriesOf(flows: readonly FlowStats[]): Entries {
  return new Map(flows.map((flow) => makeEntry(fieldsOf(flow))).map((entry) => [entry.key, entry]));
}

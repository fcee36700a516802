/** What an audit sends to the switch. Each is safe at any moment, since it follows from the records of that moment. */
import { FlowCommand, flowMod, NO_COOKIE, OF13, RemovedReason } from '@flowprism/openflow';
import type { FlowStats, Message } from '@flowprism/openflow';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import { fieldsOf, makeEntry } from '../strategies/entry.ts';
import type { Entries, Entry } from '../strategies/entry.ts';
import { entrySteps } from '../strategies/transition.ts';
import { finish } from '../work.ts';
import { expectedAt } from './expected.ts';
import type { Expected } from './expected.ts';

/** The proxy's own entries are put back. A guest's rule that lost an entry ends, as if its guest had deleted it. */
export function mendMissing(flowSwitch: FlowSwitch, missing: readonly Expected[]): void {
  const own: Entries = new Map();
  for (const { entry, holder } of missing) {
    if (!holder) own.set(entry.key, entry);
    else {
      const { rules, flows } = holder.tables;
      const ref = rules.store.byId(holder.id);
      if (ref !== 0 && rules.store.generation(ref) === entry.generation)
        flows.remove(ref, RemovedReason.DELETE);
    }
  }
  flowSwitch.carryOut(entrySteps(new Map(), own));
}

/** A modify keeps the counters, but on Open vSwitch it starts a hard timeout again. */
export function rewrite(flowSwitch: FlowSwitch, altered: readonly { flow: FlowStats; entry: Entry }[]): void {
  const modifiable = altered.filter(({ flow, entry }) => !flow.opaque && entry.hardTimeout === 0);
  const after = new Map(altered.map(({ entry }) => [entry.key, entry]));
  send(flowSwitch, entrySteps(entriesOf(modifiable.map(({ flow }) => flow)), after).phases.flat());
}

/** Spares a flow that is listed just like one of the proxy's, which would go with it. A 1.0 delete names no table. */
export function removeStrictly(flowSwitch: FlowSwitch, flows: readonly FlowStats[]): void {
  const byTable = flowSwitch.dialect.version === OF13;
  const alone = flows.filter((flow) => !expectedAt(flowSwitch, byTable ? flow : { ...flow, tableId: 0 }));
  send(flowSwitch, entrySteps(entriesOf(alone), new Map()).phases.flat());
}

/**
 * For entries whose match the switch cannot list in full, so that no strict delete names them. A wide delete is
 * sent where it can take no entry of the proxy's with it. Returns the other entries.
 */
export function removeWidely(flowSwitch: FlowSwitch, flows: readonly FlowStats[]): FlowStats[] {
  if (flows.length === 0) return [];
  const ours = [...finish(flowSwitch.contents()).entries.values()];
  const byCookie = flowSwitch.dialect.version === OF13;
  const deletes: Message[] = [];
  const stuck = flows.filter(({ tableId, cookie, match }) => {
    const named = (entry: Entry) => !byCookie || (entry.tableId === tableId && entry.cookie === cookie);
    if (ours.some((entry) => named(entry) && match.covers(entry.match))) return true;
    const filter = { tableId, match, ...(byCookie && { cookie, cookieMask: NO_COOKIE }) };
    deletes.push(flowMod({ ...filter, command: FlowCommand.DELETE }));
    return false;
  });
  send(flowSwitch, deletes);
  return stuck;
}

/** The barrier keeps a guest's next request from overtaking these. */
export function send(flowSwitch: FlowSwitch, messages: readonly Message[]): void {
  if (messages.length === 0) return;
  flowSwitch.carryOut({ phases: [messages], removed: new Map() });
  flowSwitch.datapath.transactions(0).barrier();
}

function entriesOf(flows: readonly FlowStats[]): Entries {
  return new Map(flows.map((flow) => makeEntry(fieldsOf(flow))).map((entry) => [entry.key, entry]));
}

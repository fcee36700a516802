/** The switch's reports of entries that have gone: those that the proxy removed, that timed out, or that someone took. */
import { bytesIn, FlowModView, OF10, RemovedReason, ReportedFlow } from '@flowprism/openflow';
import { entryKey, isOwn, reportedAt, sameEntry } from '../strategies/entry.ts';
import { asWritten } from '../strategies/listing.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import { viewOf } from '../wire/batch.ts';
import type { FlowSwitch } from './flow-switch.ts';
import type { SliceTables } from './slice-tables.ts';

/** Two clocks never agree exactly on when a timeout is up. */
const CLOCK_SLACK_MS = 100;

const report = new ReportedFlow();
const rule = new FlowModView();

export function onFlowRemoved(flowSwitch: FlowSwitch, view: DataView, start: number): void {
  const { strategy, dialect, flat, datapath, removals } = flowSwitch;
  if (!removals.waiting && ReportedFlow.isOfDelete(dialect.version, view, start) && removals.pay()) return;
  const { reason } = report.readRemoved(dialect.version, view, start);
  asWritten(report, strategy);
  const tables = flowSwitch.tablesOf(report);
  // No delete of the proxy's explains a timeout, whatever was expected in that place.
  const deleted = reason > RemovedReason.HARD_TIMEOUT;
  if (!deleted && tables?.virtual.frozen) {
    const copy = viewOf(Buffer.from(bytesIn(view, start)));
    return tables.whenFree(() => onFlowRemoved(flowSwitch, copy, 0));
  }
  const expected = removals.take(report);
  expected?.notice?.count(report);
  if (deleted && (expected ? expected.notice : removals.pay())) return;
  if (deleted && !expected && removals.overpaid()) flowSwitch.doubted = true;
  const ref = tables ? tables.entries.identify(report) : 0;
  if (!tables || ref === 0) {
    if (isOwn(report) && flowSwitch.own.entries.has(entryKey(report))) flowSwitch.doubted = true;
    return;
  }
  const { flows, rules } = tables;
  const { store } = rules;
  if (deleted) {
    // Only flat's cookie proves that the entry was this rule's, and not that of one just deleted.
    if (expected && flat) flows.tallies.of(store.generation(ref)).add(report);
    else if (!expected) flowSwitch.doubted = true;
    return;
  }
  const { idleTimeout, hardTimeout, cookieHigh, cookieLow } = store.fields(ref, rule);
  const forwardedAt =
    flows.tallies.size > 0 ? flows.tallies.get(store.generation(ref))?.forwardedAt : undefined;
  if (reason === RemovedReason.IDLE_TIMEOUT && datapath.now - (forwardedAt ?? -Infinity) < 1000 * idleTimeout)
    return flows.revive(ref, report);
  if (!flat) {
    // The message may be about the rule that this one replaced, and have crossed it on the wire.
    if (cookieHigh !== report.cookieHigh || cookieLow !== report.cookieLow) return;
    const timeout = reason === RemovedReason.IDLE_TIMEOUT ? idleTimeout : hardTimeout;
    const runOut = timeout !== 0 && datapath.now - store.installedAt(ref) >= 1000 * timeout - CLOCK_SLACK_MS;
    if (!runOut || !flowSwitch.progress.confirms(store.installedAt(ref)))
      return confirm(flowSwitch, tables, ref);
  }
  // In 1.0, a modify that crossed this message has put the entry back.
  const revived = dialect.version === OF10 && store.traits(ref) & Trait.MODIFIED;
  flows.remove(ref, reason, report, revived ? undefined : report);
}

/**
 * Asks whether an entry has really gone. A slow switch may be reporting the one that it replaced, and Open vSwitch
 * gives an entry the idle time of that one.
 */
function confirm(flowSwitch: FlowSwitch, tables: SliceTables, ref: Ref): void {
  const { store } = tables.rules;
  const { reason, packets, bytes, tableId } = report;
  const [gone, { id, generation }] = [reportedAt(report), tables.rules.identityOf(ref)];
  let present = false;
  const end = () => {
    const current = present ? 0 : store.byId(id);
    if (current !== 0 && store.generation(current) === generation)
      tables.flows.remove(current, reason, { packets, bytes }, gone);
  };
  flowSwitch.datapath.transactions(0).askFlows(
    { ...flowSwitch.strategy.filter(tables.virtual.id, store.match(ref, rule.match)), tableId },
    (flow) => (present ||= sameEntry(flow, gone)),
    () => tables.whenFree(end),
    () => (flowSwitch.doubted = true),
  );
}

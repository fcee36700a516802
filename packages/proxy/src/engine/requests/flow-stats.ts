/** Flow statistics: the rules come from the guest's table, as written, and the counters from the switch. */
import { StatsParts } from '@flowprism/openflow';
import type { FlowFilter } from '@flowprism/openflow';
import { asSeenBy } from '../actions/versions.ts';
import { plus, readCounters } from '../flows/counters.ts';
import type { Counters } from '../flows/counters.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { LIMITS } from '../limits.ts';
import { IntList } from '../tables/int-list.ts';
import type { Ref } from '../tables/rule-store.ts';
import { Selection } from '../tables/selection.ts';
import { durationOf } from '../time.ts';
import type { Guest } from '../virtual/guest.ts';
import { STRIDE } from '../work.ts';
import type { Work } from '../work.ts';

const NO_COUNTS = { packets: 0n, bytes: 0n };

/** Rules as they were when the guest asked. Each is held until it has been answered for. */
interface Snapshot {
  readonly tables: SliceTables;
  readonly refs: Int32Array;
}

/** The guest's next requests wait only while the rules are picked; the reply follows in turns of its own. */
export function* onFlowStats(
  asker: SliceTables,
  all: Iterable<SliceTables>,
  guest: Guest,
  filter: FlowFilter & { kind: string },
  raw: Buffer,
): Work {
  const { virtual } = asker;
  const selection = Selection.of(filter);
  const lists: Snapshot[] = [];
  for (const tables of [asker, ...(virtual.share.reads ? [...all].filter((other) => other !== asker) : [])]) {
    const { store, index } = tables.rules;
    const refs = new IntList();
    const watched = (ref: Ref) =>
      tables === asker ||
      asker.policy.ownership.mayWatch(virtual.name, tables.virtual.name, tables.rules.read(ref).mod.match);
    yield* index.visit(selection, (ref) => watched(ref) && refs.push(store.retain(ref)));
    if (refs.length > 0) lists.push({ tables, refs: refs.items });
  }
  const counting =
    lists.length > 0
      ? readCounters(
          virtual.transactions,
          lists.map(({ tables }) => tables),
          filter.match,
          // The switch cannot be asked by the guest's cookies or outputs.
          selection.byMatchAlone ? undefined : lists[0]!.refs,
        )
      : undefined;
  guest.replies.run(reply(guest, filter.kind === 'flow', lists, counting, raw));
}

function* reply(
  guest: Guest,
  listed: boolean,
  lists: readonly Snapshot[],
  counting: Work<Counters | undefined> | undefined,
  raw: Buffer,
): Work {
  const xid = raw.readUInt32BE(4);
  const counters = counting && (yield* counting);
  // Zeros would tell the guest that its rules are idle.
  const failed = counting && !counters && lists[0]!.tables.datapath.facts.answersFlowStats;
  const parts = new StatsParts(guest.version, xid, 'flow', (part) => guest.sendBytes(part));
  const total = { flows: 0, packets: 0n, bytes: 0n };
  for (const { tables, refs } of lists) {
    const { rules, datapath } = tables;
    for (const [index, ref] of refs.entries()) {
      const rule = failed || guest.closed ? undefined : rules.read(ref);
      const seen = rule && asSeenBy(guest.version, rule, listed);
      rules.store.release(ref);
      if (seen) {
        const { packets, bytes } = counters?.(tables, rule) ?? NO_COUNTS;
        if (listed) parts.add({ packets, bytes, ...seen, ...durationOf(datapath.now - rule.installedAt) });
        else
          Object.assign(total, {
            flows: total.flows + 1,
            packets: plus(total.packets, packets),
            bytes: plus(total.bytes, bytes),
          });
      }
      if (index % STRIDE !== STRIDE - 1) continue;
      yield;
      while (!guest.closed && guest.outbox.waiting > LIMITS.guestCongested / 2) yield datapath.change;
    }
  }
  if (failed) guest.rejected(undefined, raw);
  else if (listed) parts.finish();
  else guest.sendStats(xid, { kind: 'aggregate', ...total });
}

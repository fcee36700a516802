import { FlowCommand, OF10, OpenFlowError } from '@flowprism/openflow';
import type { ErrorKind } from '@flowprism/openflow';
import type { Slice } from '@flowprism/policy';
import type { Assignment, Datapath } from '../datapath/datapath.ts';
import { Progress } from '../datapath/progress.ts';
import { LIMITS } from '../limits.ts';
import { outcome } from '../refusal.ts';
import type { Dialect } from '../strategies/dialect.ts';
import { addressOf, entryKey } from '../strategies/entry.ts';
import type { Address, Entry } from '../strategies/entry.ts';
import { OwnEntries } from '../strategies/own/own-entries.ts';
import { Layout } from '../strategies/layout.ts';
import { foreseeOwners } from '../strategies/own/owners.ts';
import { Readings } from '../strategies/readings.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import type { Strategy } from '../strategies/strategy.ts';
import { noContents } from '../strategies/transition.ts';
import type { Contents, LazySteps, Steps } from '../strategies/transition.ts';
import { Buffers } from '../tables/buffers.ts';
import { GroupIds } from '../tables/group-ids.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { awaiting, finish, STRIDE, WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import { DropRules } from './drop-rules.ts';
import { EntryWriter } from './entry-writer.ts';
import { Removals } from './removals.ts';
import type { Shared, SliceTables } from './slice-tables.ts';
import { saveCounts } from './tallies.ts';
import type { Tally } from './tallies.ts';

/** A transition has at most twice this many messages waiting at the switch, so that slices' requests get in between. */
const PACE = 4 * STRIDE;

/** All that the proxy has on one switch with flow tables: each slice's tables, and what they share. */
export class FlowSwitch implements Shared {
  readonly datapath: Datapath;
  readonly strategy: Strategy;
  readonly dialect: Dialect;
  readonly flat: boolean;
  readonly own: OwnEntries;
  readonly dropRules: DropRules;
  readonly progress: Progress;
  readonly writer: EntryWriter;
  readonly groupIds: GroupIds;
  readonly buffers = new Buffers();
  readonly removals = new Removals();
  /** The switch's meter ids that are taken. */
  readonly meterIds = new Set<number>();
  /** By slice id. */
  readonly slices = new Map<number, SliceTables>();
  /** While it has work, the records are ahead of what has been sent. `lags` counts how often that was so. */
  readonly rearranging: WorkQueue;
  lags = 0;
  /** The switch may still give some packets to their last owners. */
  handingOver = false;
  /** Something suggests that the switch does not hold what the records say. */
  doubted = false;
  layout: Layout;
  /** Set while the switch is taken to other levels than the policy's own. */
  stage: Layout | undefined;
  readings: Readings;
  #bySlice = new Map<Slice, SliceTables>();

  constructor(datapath: Datapath, strategy: Strategy) {
    this.datapath = datapath;
    this.strategy = strategy;
    this.dialect = strategy.first.dialect;
    this.flat = strategy.name === 'flat';
    this.own = new OwnEntries(strategy);
    this.dropRules = new DropRules(datapath);
    this.progress = new Progress(datapath);
    this.writer = new EntryWriter(datapath, strategy);
    this.groupIds = new GroupIds(datapath.facts.groups, this.slices);
    this.rearranging = new WorkQueue(datapath);
    this.layout = Layout.of(datapath.ownership);
    this.readings = new Readings(this.dialect, datapath.settings);
  }

  /** What `followPolicy` would take on. */
  get nextLayout(): Layout {
    return this.stage ?? Layout.of(this.datapath.ownership);
  }

  tablesFor(slice: Slice): SliceTables | undefined {
    return this.#bySlice.get(slice);
  }

  tablesOf(entry: Address): SliceTables | undefined {
    return this.slices.get(this.strategy.sliceOf(entry));
  }

  *contents(): Work<Contents> {
    const contents = noContents();
    for (const [key, entry] of this.own.entries) contents.entries.set(key, entry);
    for (const tables of this.slices.values()) yield* tables.contents(contents);
    return contents;
  }

  rearrange(work: Work): void {
    this.rearranging.run(work);
    if (this.rearranging.size > 0) this.lags++;
  }

  /** Does ahead what would make `followPolicy` slow under this assignment. It changes nothing. */
  prepare(
    { ownership, settings, sliceId }: Omit<Assignment, 'failed'>,
    virtuals: ReadonlyMap<string, VirtualSwitch>,
    layout = Layout.of(ownership),
  ): Work {
    const { facts, ports, journal } = this.datapath;
    const present = (name: string) => {
      const slice = virtuals.get(name);
      return (
        slice && {
          restrictions: slice.ports.restrictions,
          meterId: journal.slice(slice.id, name).notes<number>('ownMeter').get,
        }
      );
    };
    const hardware = { strategy: this.strategy, facts, settings, ports };
    const owners = foreseeOwners(
      ownership.shares.values(),
      hardware,
      { idOf: sliceId, present },
      this.meterIds,
    );
    return this.own.prepare(layout, owners, [...ports.keys()]);
  }

  /** Takes on the present policy, given what it is for each slice. */
  followPolicy(policies: readonly SlicePolicy[]): void {
    const { ownership, ports, settings } = this.datapath;
    const changed = this.layout.ownership !== ownership;
    this.layout = this.nextLayout;
    this.readings = new Readings(this.dialect, settings);
    this.#bySlice = new Map(policies.map(({ slice, id }) => [slice, this.slices.get(id)!]));
    this.own.build(this.layout, new Map(policies.map((policy) => [policy.slice.name, policy])), [
      ...ports.keys(),
    ]);
    if (changed || !this.buffers.fits(ownership))
      this.buffers.reassign(ownership, (slice) => this.#bySlice.get(slice)?.virtual.id ?? 0);
  }

  /** Sends a few steps at once. Those for a slice have its xids, with no barriers, as its guest would have sent them. */
  carryOut(steps: Steps, slice?: VirtualSwitch): void {
    finish(this.#send(steps, slice));
  }

  /** Sends steps as fast as the switch takes them. */
  *transit(steps: LazySteps): Work {
    const { datapath } = this;
    const sending = this.#send(steps);
    let last: Work | undefined;
    for (let count = STRIDE; !sending.next().done; count += STRIDE) {
      yield;
      if (count % PACE !== 0) continue;
      const earlier = last;
      last = awaiting((done) => datapath.transactions(0).barrier(done));
      if (earlier) yield* earlier;
      while (datapath.outbox.waiting > LIMITS.switchCongested / 2) yield datapath.change;
    }
  }

  /** A failure among them leads to an audit. */
  *#send({ phases, removed, overwritten = [] }: LazySteps, slice?: VirtualSwitch): Work {
    const { datapath } = this;
    const transactions = slice?.transactions ?? datapath.transactions(0);
    if (overwritten.length > 0)
      saveCounts(datapath, this.strategy, transactions, this.#countsAtRisk(overwritten));
    let count = 0;
    for (const phase of phases) {
      let xid: number | undefined;
      if (count > 0 && !slice) transactions.barrier();
      for (const message of phase) {
        const deletes = message.type === 'flowMod' && message.command === FlowCommand.DELETE_STRICT;
        const gone = deletes ? removed.get(entryKey(message)) : undefined;
        if (gone?.generation !== undefined) this.removals.expect(addressOf(gone), gone.flags, datapath.now);
        const error = outcome(() =>
          datapath.outbox.send({ ...message, xid: (xid ??= transactions.open(this.failed)) }),
        );
        if (error instanceof OpenFlowError) this.failed(error.kind);
        if (++count % STRIDE !== 0) continue;
        xid = undefined;
        yield;
      }
    }
  }

  /** The rules' memory goes to other switches. This may be called from deep in a request, so that is put off. */
  close(): void {
    this.rearranging.cancel();
    for (const { rules } of this.slices.values()) this.datapath.host.soon(() => rules.close());
  }

  readonly failed = (kind: ErrorKind): void => {
    this.datapath.warnings.warn('own', { error: kind }, "the switch refused one of the proxy's own messages");
    this.doubted = true;
  };

  /** A 1.0 switch zeroes the counters of an entry that is written again. On flat, a rule may also lose one to another. */
  #countsAtRisk(overwritten: NonNullable<Steps['overwritten']>): [Entry, Tally][] {
    return overwritten.flatMap(([old, continued]) => {
      const tables = this.tablesOf(addressOf(old));
      const atRisk = continued
        ? this.dialect.version === OF10
        : this.flat && tables?.entries.identify(addressOf(old));
      return tables && atRisk ? [[old, tables.flows.tallies.of(old.generation!)]] : [];
    });
  }
}

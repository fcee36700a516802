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
import { Frame } from '../strategies/frame.ts';
import { Layout } from '../strategies/layout.ts';
import { foreseeOwners } from '../strategies/owners.ts';
import { Readings } from '../strategies/readings.ts';
import type { Scope } from '../strategies/scope.ts';
import type { Strategy } from '../strategies/strategy.ts';
import { noHoldings } from '../strategies/transition.ts';
import type { Holdings, LazySteps, Steps } from '../strategies/transition.ts';
import { Buffers } from '../tables/buffers.ts';
import { GroupIds } from '../tables/group-ids.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { awaiting, finish, STRIDE, WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import { Brakes } from './brakes.ts';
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
  readonly frame: Frame;
  readonly brakes: Brakes;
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
  readings: Readings;
  #bySlice = new Map<Slice, SliceTables>();

  constructor(datapath: Datapath, strategy: Strategy) {
    this.datapath = datapath;
    this.strategy = strategy;
    this.dialect = strategy.first.dialect;
    this.flat = strategy.name === 'flat';
    this.frame = new Frame(strategy);
    this.brakes = new Brakes(datapath);
    this.progress = new Progress(datapath);
    this.writer = new EntryWriter(datapath, strategy);
    this.groupIds = new GroupIds(datapath.facts.groups, this.slices);
    this.rearranging = new WorkQueue(datapath);
    this.layout = Layout.of(datapath.ownership);
    this.readings = new Readings(this.dialect, datapath.settings);
  }

  tablesFor(slice: Slice): SliceTables | undefined {
    return this.#bySlice.get(slice);
  }

  tablesOf(entry: Address): SliceTables | undefined {
    return this.slices.get(this.strategy.sliceOf(entry));
  }

  *holdings(): Work<Holdings> {
    const holdings = noHoldings();
    for (const [key, entry] of this.frame.entries) holdings.entries.set(key, entry);
    for (const tables of this.slices.values()) yield* tables.holdings(holdings);
    return holdings;
  }

  rearrange(work: Work): void {
    this.rearranging.run(work);
    if (this.rearranging.size > 0) this.lags++;
  }

  /** Does ahead what would make `reframe` slow under this assignment. It changes nothing. */
  prepare(
    { ownership, settings, sliceId }: Omit<Assignment, 'failed'>,
    virtuals: ReadonlyMap<string, VirtualSwitch>,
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
    return this.frame.prepare(Layout.of(ownership), owners, [...ports.keys()]);
  }

  /** Takes on the present policy, given each slice's scope under it. */
  reframe(scopes: readonly Scope[]): void {
    const { ownership, ports, settings } = this.datapath;
    const changed = this.layout.ownership !== ownership;
    this.layout = Layout.of(ownership);
    this.readings = new Readings(this.dialect, settings);
    this.#bySlice = new Map(scopes.map(({ slice, id }) => [slice, this.slices.get(id)!]));
    this.frame.build(this.layout, new Map(scopes.map((scope) => [scope.slice.name, scope])), [
      ...ports.keys(),
    ]);
    if (changed || !this.buffers.fits(ownership))
      this.buffers.reassign(ownership, (slice) => this.#bySlice.get(slice)?.virtual.id ?? 0);
  }

  /** Sends a few steps at once. Those for a slice go on its lane, with no barriers, as its guest would have sent them. */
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
      last = awaiting((done) => datapath.lane(0).barrier(done));
      if (earlier) yield* earlier;
      while (datapath.outbox.waiting > LIMITS.switchCongested / 2) yield datapath.change;
    }
  }

  /** A failure among them leads to an audit. */
  *#send({ phases, removed, overwritten = [] }: LazySteps, slice?: VirtualSwitch): Work {
    const { datapath } = this;
    const lane = slice?.lane ?? datapath.lane(0);
    const expected = new Map(
      removed.flatMap((entry) => (entry.generation === undefined ? [] : [[entry.key, entry]])),
    );
    if (overwritten.length > 0) saveCounts(datapath, this.strategy, lane, this.#countsAtRisk(overwritten));
    let count = 0;
    for (const phase of phases) {
      let xid: number | undefined;
      if (count > 0 && !slice) lane.barrier();
      for (const message of phase) {
        const deletes = message.type === 'flowMod' && message.command === FlowCommand.DELETE_STRICT;
        const gone = deletes && expected.size > 0 && expected.get(entryKey(message));
        if (gone) this.removals.expect(addressOf(gone), gone.flags, datapath.now);
        const error = outcome(() =>
          datapath.outbox.send({ ...message, xid: (xid ??= lane.open(this.failed)) }),
        );
        if (error instanceof OpenFlowError) this.failed(error.kind);
        if (++count % STRIDE !== 0) continue;
        xid = undefined;
        yield;
      }
    }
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

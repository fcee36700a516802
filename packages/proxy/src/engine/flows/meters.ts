/** A slice's meters, and the two that the proxy keeps for it. Hardware has few, so ids are handed out densely. */
import { MeterFlag } from '@flowprism/openflow';
import type { MeterConfig, MeterMod } from '@flowprism/openflow';
import type { Share } from '@flowprism/policy';
import type { Datapath } from '../datapath/datapath.ts';
import type { Notes, SliceJournal } from '../journal/journal.ts';
import { meterRates, Purpose, takeMeterId } from '../strategies/own/owners.ts';
import type { Strategy } from '../strategies/strategy.ts';
import { IdTable } from '../tables/id-table.ts';

/** A meter's burst, as a share of a second's worth. */
const BURST = 0.1;
/** Two full frames, below which a bandwidth meter could never pass one. */
const MIN_BURST_KBITS = 25;

export class Meters extends IdTable<MeterMod> {
  readonly #datapath: Datapath;
  readonly #strategy: Strategy;
  /** The switch's meter ids that any slice has. */
  readonly #taken: Set<number>;
  readonly #ownIds: Notes<number>;
  readonly #own = new Map<number, MeterConfig>();

  constructor(datapath: Datapath, strategy: Strategy, taken: Set<number>, journal: SliceJournal) {
    super(journal.notes('meter'));
    this.#datapath = datapath;
    this.#strategy = strategy;
    this.#taken = taken;
    this.#ownIds = journal.notes('ownMeter');
  }

  /** The switch ids that a journal lays claim to. */
  static claimed(journal: SliceJournal): number[] {
    const guests = journal.notes<[number, string]>('meter').entries();
    return [
      ...guests.map(([, [id]]) => id),
      ...journal
        .notes<number>('ownMeter')
        .entries()
        .map(([, id]) => id),
    ];
  }

  /** Sets the proxy's own meters to the slice's limits. */
  provide(share: Share): { rateMeter: number | undefined; newFlowMeter: number | undefined } {
    const { facts, settings, ports } = this.#datapath;
    const [kilobits, packets] = meterRates(share, { strategy: this.#strategy, facts, settings, ports });
    return {
      rateMeter: this.#keep(Purpose.BANDWIDTH, MeterFlag.KBPS, kilobits, MIN_BURST_KBITS),
      newFlowMeter: this.#keep(Purpose.NEW_FLOWS, MeterFlag.PKTPS, packets, 1),
    };
  }

  onSwitch(): MeterConfig[] {
    const guests = this.all().map(({ mod, switchId }) => ({
      flags: mod.flags,
      bands: mod.bands,
      meterId: switchId,
    }));
    return [...this.#own.values(), ...guests];
  }

  #keep(purpose: number, unit: number, rate: number | undefined, minBurst: number): number | undefined {
    const capabilities = this.#datapath.facts.meters?.capabilities ?? 0;
    const meterId = rate === undefined ? undefined : (this.#ownIds.get(purpose) ?? this.allocate());
    this.#ownIds.set(purpose, meterId);
    if (rate === undefined || meterId === undefined) return void this.#own.delete(purpose);
    const bursts = capabilities & MeterFlag.BURST;
    const whole = (value: number) => Math.min(Math.ceil(value), 0xffffffff);
    const band = {
      type: 'drop',
      rate: whole(rate),
      burst: bursts ? whole(Math.max(minBurst, rate * BURST)) : 0,
    } as const;
    this.#own.set(purpose, { meterId, flags: unit | bursts, bands: [band] });
    return meterId;
  }

  allocate(): number | undefined {
    return takeMeterId(this.#taken, this.#datapath.facts);
  }

  release(switchId: number): void {
    this.#taken.delete(switchId);
  }
}

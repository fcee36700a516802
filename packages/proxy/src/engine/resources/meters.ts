/** A slice's meters, and the two that the proxy keeps for it. Hardware has few, so ids are handed out densely. */
import { Meter, MeterFlag, ModCommand, RemovedReason } from '@flowprism/openflow';
import type { MeterConfig, MeterMod } from '@flowprism/openflow';
import type { Share } from '@flowprism/policy';
import { Refusal } from '../datapath/events.ts';
import type { Tenant } from '../flows/tenant.ts';
import { LIMITS } from '../limits.ts';
import type { Notes, SliceJournal } from '../journal/journal.ts';
import { meterRates, Purpose, takeMeterId } from '../strategies/owners.ts';
import type { Guest } from '../virtual/guest.ts';
import { IdTable } from './id-table.ts';
import type { Held } from './id-table.ts';

/** A meter's burst, as a share of a second's worth. */
const BURST = 0.1;
/** Two full frames, below which a bandwidth meter could never pass one. */
const MIN_BURST_KBITS = 25;

export class Meters extends IdTable<MeterMod> {
  readonly #tenant: Tenant;
  readonly #ownIds: Notes<number>;
  readonly #own = new Map<number, MeterConfig>();

  constructor(tenant: Tenant, journal: SliceJournal) {
    super(journal.notes('meter'));
    this.#tenant = tenant;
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
    const { facts, settings, ports } = this.#tenant.datapath;
    const [kilobits, packets] = meterRates(share, {
      strategy: this.#tenant.driver.strategy,
      facts,
      settings,
      ports,
    });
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

  modify(guest: Guest, mod: MeterMod, raw: Buffer): void {
    const { virtual, datapath, driver, scope } = this.#tenant;
    const { meterId } = mod;
    const old = this.get(meterId);
    if (mod.command === ModCommand.DELETE)
      return this.#remove(meterId === Meter.ALL ? this.all() : old ? [old] : []);
    this.#check(mod, old);
    const switchId = old?.switchId ?? this.#allocate();
    if (switchId === undefined)
      throw new Refusal('meterModFailed.outOfMeters', 'the switch has no meter left', scope.slice.at);
    const held = { switchId, mod };
    this.set(meterId, held);
    const xid = virtual.lane.open((kind) => {
      virtual.rejected(guest, kind, raw);
      if (this.get(meterId) !== held) return;
      this.set(meterId, old);
      if (!old) driver.meterIds.delete(switchId);
    });
    datapath.outbox.send({ ...mod, xid, meterId: switchId });
  }

  removeAll(): void {
    this.#remove(this.all());
  }

  #check({ meterId, command, bands }: MeterMod, old: Held<MeterMod> | undefined): void {
    const { slice, writes, ownership, foreignMarks } = this.#tenant.scope;
    const quota = Math.min(slice.limits.meters ?? Infinity, LIMITS.meters);
    if (!writes)
      throw new Refusal('meterModFailed.outOfMeters', 'the slice is read-only', slice.lines.flowspace);
    if (command > ModCommand.DELETE)
      throw new Refusal('meterModFailed.badCommand', `there is no command ${command}`);
    if (meterId === 0 || meterId > Meter.MAX) {
      throw new Refusal(
        'meterModFailed.invalidMeter',
        'the controller and slow-path meters are shared by all slices',
      );
    }
    if (command === ModCommand.ADD && old)
      throw new Refusal('meterModFailed.meterExists', `meter ${meterId} exists`);
    if (command === ModCommand.MODIFY && !old) {
      throw new Refusal('meterModFailed.unknownMeter', `there is no meter ${meterId}`);
    }
    if (!old && this.size >= quota) {
      throw new Refusal(
        'meterModFailed.outOfMeters',
        `the slice has all its ${quota} meters (limits.meters)`,
        slice.lines.meters,
      );
    }
    if (
      bands.some((band) => band.type === 'dscpRemark') &&
      (ownership.examined.has('ip_dscp') || foreignMarks.length > 0)
    ) {
      throw new Refusal(
        'meterModFailed.badBand',
        'DSCP tells slices apart on this switch, so no meter may change it',
      );
    }
  }

  #remove(doomed: readonly Held<MeterMod>[]): void {
    const { book, datapath, driver, virtual } = this.#tenant;
    if (doomed.length === 0) return;
    const ids = new Set(doomed.map(({ mod }) => mod.meterId));
    const users = book.all().filter(({ mod }) => ids.has(mod.instructions.meter ?? 0));
    this.#tenant.remove(users, RemovedReason.DELETE);
    const xid = virtual.lane.open();
    for (const { mod, switchId } of doomed) {
      this.set(mod.meterId, undefined);
      driver.meterIds.delete(switchId);
      datapath.outbox.send({
        ...mod,
        xid,
        command: ModCommand.DELETE,
        meterId: switchId,
        flags: 0,
        bands: [],
      });
    }
    // Another slice may get the id next.
    virtual.lane.barrier();
  }

  #keep(purpose: number, unit: number, rate: number | undefined, minBurst: number): number | undefined {
    const capabilities = this.#tenant.datapath.facts.meters?.capabilities ?? 0;
    const meterId = rate === undefined ? undefined : (this.#ownIds.get(purpose) ?? this.#allocate());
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

  #allocate(): number | undefined {
    const { driver, datapath } = this.#tenant;
    return takeMeterId(driver.meterIds, datapath.facts);
  }
}

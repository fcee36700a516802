import {
  ALL_TABLES,
  bytesIn,
  Capability,
  Group,
  Match,
  MessageType13,
  Meter,
  OF10,
} from '@flowprism/openflow';
import type { Message, Version } from '@flowprism/openflow';
import { onFlowRemoved } from '../flows/expiry.ts';
import { FlowSwitch } from '../flows/flow-switch.ts';
import { shortfallsOf } from '../flows/shortfalls.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { Timeouts } from '../flows/timeouts.ts';
import { update } from '../flows/update.ts';
import { askForWholeMisses } from '../packets/miss-length.ts';
import { PacketIns } from '../packets/packet-ins.ts';
import { Audit } from '../recovery/audit.ts';
import { Recovery } from '../recovery/recover.ts';
import { Refusal } from '../refusal.ts';
import { onFlowMod } from '../requests/flow-mods.ts';
import { deleteGroups, onGroupMod } from '../requests/group-mods.ts';
import { afterHandover, dependsOnOwners } from '../requests/handover.ts';
import { deleteMeters, onMeterMod } from '../requests/meter-mods.ts';
import { onPacketOut } from '../requests/packet-outs.ts';
import { onStats } from '../requests/stats-requests.ts';
import { chooseStrategy } from '../strategies/choose.ts';
import { precedentOf } from '../strategies/precedent.ts';
import { Selection } from '../tables/selection.ts';
import type { Driver, Shortfall } from '../virtual/driver.ts';
import type { Guest } from '../virtual/guest.ts';
import type { Usage, VirtualSwitch } from '../virtual/virtual-switch.ts';
import { viewOf } from '../wire/batch.ts';
import { forEach, WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import type { Assignment, Datapath } from '../datapath/datapath.ts';

/** These have the same numbers in both versions. */
const { PACKET_IN, PACKET_OUT, FLOW_MOD, FLOW_REMOVED } = MessageType13;

/** Slices a switch that has flow tables: takes each message to the part that deals with it. */
export class FlowDriver implements Driver {
  readonly name: string;
  readonly reason: string;
  readonly flowSwitch: FlowSwitch;
  readonly audit: Audit;
  readonly #slices: ReadonlyMap<string, VirtualSwitch>;
  readonly #recovery: Recovery;
  readonly #packetIns: PacketIns;
  readonly #timeouts = new WeakMap<SliceTables, Timeouts>();
  /** Chores that come round again, and so are not queued behind themselves. */
  readonly #sweeps: WorkQueue;
  /** Recovery comes first in this one, since it ends with a snapshot. */
  readonly #snapshots: WorkQueue;

  constructor(datapath: Datapath & { readonly slices: ReadonlyMap<string, VirtualSwitch> }) {
    const { settings, facts, journal, slices } = datapath;
    const choice = chooseStrategy(settings, facts, journal.holdsRules ? precedentOf(journal) : undefined);
    this.name = choice.strategy.name;
    this.reason = choice.reason;
    this.flowSwitch = new FlowSwitch(datapath, choice.strategy);
    this.audit = new Audit(this.flowSwitch);
    this.#slices = slices;
    this.#sweeps = new WorkQueue(datapath);
    this.#snapshots = new WorkQueue(datapath);
    this.#recovery = new Recovery(this.flowSwitch, slices, choice.broken);
    this.#packetIns = new PacketIns(this.flowSwitch);
  }

  start(ready: () => void): void {
    askForWholeMisses(this.flowSwitch.datapath);
    this.#snapshots.run(this.#recovery.run(ready));
  }

  tables(sliceId: number): SliceTables | undefined {
    return this.flowSwitch.slices.get(sliceId);
  }

  prepare(assignment: Omit<Assignment, 'failed'>): Work {
    return this.flowSwitch.prepare(assignment, this.#slices);
  }

  update(change: () => void, applied?: () => void, next?: Assignment): void {
    this.flowSwitch.rearrange(this.#update(change, applied, next));
  }

  tick(): void {
    const { datapath, progress, removals, dropRules, slices } = this.flowSwitch;
    const { now, journal } = datapath;
    if (!this.#recovery.done) return;
    progress.tick(now);
    if (this.#sweeps.size === 0) this.#sweeps.run(removals.sweep(now, progress));
    this.audit.tick(now);
    dropRules.tick(now, progress);
    for (const tables of slices.values()) {
      if (!this.#timeouts.has(tables)) this.#timeouts.set(tables, new Timeouts(tables));
      this.#timeouts.get(tables)!.tick(now);
    }
    if (this.#snapshots.size === 0 && journal.wantsSnapshot) this.#snapshots.run(journal.snapshot());
  }

  fromSwitchInPlace(view: DataView, start: number): boolean {
    const type = view.getUint8(start + 1);
    if (type !== PACKET_IN && type !== FLOW_REMOVED) return false;
    if (type === FLOW_REMOVED) this.#recovery.whenDone(view, start, this.#onFlowRemoved);
    else if (this.#recovery.done) this.#packetIns.receive(view, start);
    return true;
  }

  fromSwitch(message: Message): void {
    if (this.#recovery.done && message.type === 'error') this.flowSwitch.failed(message.kind);
  }

  fromGuestInPlace(guest: Guest, view: DataView, start: number): boolean {
    const type = view.getUint8(start + 1);
    const handle = type === FLOW_MOD ? onFlowMod : type === PACKET_OUT ? onPacketOut : undefined;
    if (!handle) return false;
    const { flowSwitch } = this;
    const tables = this.tables(guest.slice.id)!;
    if (!flowSwitch.handingOver || !dependsOnOwners(tables, view, start))
      handle(flowSwitch, tables, guest, view, start);
    else {
      const raw = Buffer.from(bytesIn(view, start));
      const work = forEach([raw], () => handle(flowSwitch, tables, guest, viewOf(raw), 0));
      tables.virtual.perform(guest, raw, afterHandover(flowSwitch, work));
    }
    return true;
  }

  fromGuest(guest: Guest, message: Message, raw: Buffer): void {
    const tables = this.tables(guest.slice.id)!;
    if (message.type === 'groupMod')
      tables.virtual.perform(
        guest,
        raw,
        afterHandover(this.flowSwitch, onGroupMod(tables, guest, message, raw)),
      );
    else if (message.type === 'meterMod')
      tables.virtual.perform(guest, raw, onMeterMod(tables, guest, message, raw));
    else if (message.type === 'statsRequest')
      onStats(tables, this.flowSwitch.slices.values(), guest, message, raw);
    else
      throw new Refusal(
        'badRequest.badExperimenter',
        'vendor messages cannot be checked, so none is passed on',
      );
  }

  joined(guest: Guest): void {
    const tables = this.tables(guest.slice.id)!;
    if (guest.version === OF10) tables.whenFree(() => tables.flows.listenForMisses(true));
  }

  left(): void {}

  purge(slice: VirtualSwitch): void {
    const tables = this.tables(slice.id)!;
    slice.work.run(
      (function* () {
        if (slice.frozen) yield;
        yield* tables.flows.removeAll(new Selection().in(ALL_TABLES, Match.ALL));
        yield* deleteGroups(tables, Group.ALL);
        yield* deleteMeters(tables, Meter.ALL);
      })(),
    );
  }

  features(version: Version) {
    const { FLOW_STATS, TABLE_STATS, PORT_STATS, QUEUE_STATS, GROUP_STATS, ARP_MATCH_IP } = Capability;
    const { strategy, datapath } = this.flowSwitch;
    const { dialect, abilities } = strategy.table(0);
    const arp = dialect.has('arp_spa') ? ARP_MATCH_IP : 0;
    const extra = version === OF10 ? arp : datapath.facts.groups ? GROUP_STATS : 0;
    const capabilities = FLOW_STATS | TABLE_STATS | PORT_STATS | QUEUE_STATS | extra;
    return { tables: version === OF10 ? 1 : strategy.tables, capabilities, actions: abilities.actions10 };
  }

  queueOf(slice: VirtualSwitch): number | undefined {
    return this.tables(slice.id)?.policy.queue;
  }

  usage(slice: VirtualSwitch): Usage {
    const tables = this.tables(slice.id);
    if (!tables) return { flows: 0, rules: 0, groups: 0, meters: 0 };
    return {
      flows: tables.used,
      rules: tables.rules.store.size,
      groups: tables.groups.size,
      meters: tables.meters.size,
    };
  }

  shortfalls(): Shortfall[] {
    const { own, slices } = this.flowSwitch;
    const reason =
      'the switch cannot match part of the flowspace, so the proxy forwards those packets itself';
    const general = own.software.length > 0 ? [{ limit: 'hardware', reason }] : [];
    return [...general, ...this.audit.shortfalls(), ...[...slices.values()].flatMap(shortfallsOf)];
  }

  close(): void {
    this.#snapshots.cancel();
    this.flowSwitch.close();
  }

  *#update(change: () => void, applied?: () => void, next?: Assignment): Work {
    if (this.#recovery.done) return yield* update(this.flowSwitch, this.#slices, change, applied, next);
    change();
    applied?.();
  }

  readonly #onFlowRemoved = (view: DataView, start: number) => onFlowRemoved(this.flowSwitch, view, start);
}

import { Capability, MessageType13, OF10, OpenFlowError, RemovedReason, Role } from '@flowprism/openflow';
import type { ErrorKind, GroupDesc, Message, Version } from '@flowprism/openflow';
import type { Slice } from '@flowprism/policy';
import type { Assignment, Datapath } from '../datapath/datapath.ts';
import type { Driver, Shortfall, Usage } from '../datapath/driver.ts';
import { Refusal } from '../datapath/events.ts';
import type { Lane, OnError } from '../datapath/lane.ts';
import { Unservable } from '../datapath/unservable.ts';
import { Brakes } from '../packets/brakes.ts';
import { Buffers } from '../packets/buffers.ts';
import { askForWholeMisses } from '../packets/miss-length.ts';
import { PacketIns } from '../packets/packet-ins.ts';
import { onPacketOut } from '../packets/packet-outs.ts';
import { Readings } from '../packets/readings.ts';
import { swiftPacketOut } from '../packets/swift-packet-out.ts';
import { Audit } from '../recovery/audit.ts';
import { recover } from '../recovery/recover.ts';
import { GroupIds } from '../resources/group-ids.ts';
import { chooseStrategy } from '../strategies/choose.ts';
import type { Dialect } from '../strategies/dialect.ts';
import { OWN_COOKIE } from '../strategies/entry.ts';
import type { Entry } from '../strategies/entry.ts';
import { Frame } from '../strategies/frame.ts';
import { Layout } from '../strategies/layout.ts';
import { asWritten, bearsMark } from '../strategies/listing.ts';
import { foreseeOwners } from '../strategies/owners.ts';
import { precedentOf, setPrecedent } from '../strategies/precedent.ts';
import type { Reported, Strategy } from '../strategies/strategy.ts';
import { noHoldings } from '../strategies/transition.ts';
import type { Holdings, Steps } from '../strategies/transition.ts';
import type { Guest } from '../virtual/guest.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import type { Run } from '../wire/deferred.ts';
import type { Work } from '../work.ts';
import { saveCounts } from './carried-counts.ts';
import type { Tally } from './carried-counts.ts';
import { Departures } from './departures.ts';
import { onFlowMod } from './flow-mods.ts';
import { Progress } from './progress.ts';
import { shortfallsOf } from './shortfalls.ts';
import { onStats } from './stats-requests.ts';
import { swiftExpiry } from './swift-expiry.ts';
import { swiftFlowMod } from './swift-flow-mod.ts';
import { Tenant } from './tenant.ts';

/** These have the same numbers in both versions. */
const { PACKET_IN, PACKET_OUT, FLOW_MOD, FLOW_REMOVED } = MessageType13;

/** Slices a switch that has flow tables. */
export class FlowDriver implements Driver {
  readonly name: string;
  readonly reason: string;
  readonly datapath: Datapath;
  readonly dialect: Dialect;
  readonly strategy: Strategy;
  readonly flat: boolean;
  readonly frame: Frame;
  readonly brakes: Brakes;
  readonly progress: Progress;
  readonly groupIds: GroupIds;
  /** The switch holds its rules under another strategy, or in another table, than it is to have now. */
  readonly converting: boolean;
  readonly buffers = new Buffers();
  readonly departures = new Departures(this);
  readonly audit = new Audit(this);
  /** The switch's meter ids that are taken. */
  readonly meterIds = new Set<number>();
  layout: Layout;
  readings: Readings;
  readonly #packetIns = new PacketIns(this);
  readonly #byId = new Map<number, Tenant>();
  #bySlice = new Map<Slice, Tenant>();
  readonly #broken: string | undefined;
  #started = false;

  constructor(datapath: Datapath) {
    this.datapath = datapath;
    const { settings, facts, journal } = datapath;
    const precedent = precedentOf(journal);
    const { strategy, reason, broken } = chooseStrategy(
      settings,
      facts,
      journal.holdsRules ? precedent : undefined,
    );
    this.strategy = strategy;
    this.name = strategy.name;
    this.reason = reason;
    this.flat = strategy.name === 'flat';
    this.dialect = strategy.first.dialect;
    this.converting =
      precedent !== undefined && (precedent.name !== this.name || precedent.table !== strategy.first.id);
    this.#broken = broken;
    this.brakes = new Brakes(datapath);
    this.progress = new Progress(datapath);
    this.groupIds = new GroupIds(this);
    this.readings = new Readings(this.dialect, settings);
    this.frame = new Frame(strategy, facts.answersBarriers);
    this.layout = Layout.of(datapath.ownership);
  }

  start(ready: () => void): void {
    askForWholeMisses(this.datapath);
    recover(this, () => {
      // A conversion that is cut short must begin again.
      if (this.converting) setPrecedent(this.datapath.journal, this.strategy);
      ready();
    });
  }

  /** Whether the proxy put this entry on the switch, now or under its last strategy. */
  isOurs(flow: Reported): boolean {
    if (flow.cookie === OWN_COOKIE || (this.converting && bearsMark(flow))) return true;
    return this.strategy.origin(flow, this.layout) !== undefined;
  }

  tenants(): Tenant[] {
    return [...this.#byId.values()];
  }

  tenant(sliceId: number): Tenant | undefined {
    return this.#byId.get(sliceId);
  }

  tenantFor(slice: Slice): Tenant | undefined {
    return this.#bySlice.get(slice);
  }

  tenantOf(entry: Reported): Tenant | undefined {
    return this.#byId.get(this.strategy.origin(entry, this.layout)?.sliceId ?? 0);
  }

  /** False for a tenant whose slice has been removed since. */
  serves(tenant: Tenant): boolean {
    return this.#byId.get(tenant.scope.id) === tenant;
  }

  /** Gives each slice a tenant, once recovery knows what the switch holds. */
  populate(groups: readonly GroupDesc[] = []): void {
    const { journal, slices } = this.datapath;
    if (this.#broken && journal.holdsRules) {
      throw new Unservable(
        `it holds slices' rules as pipeline, but now ${this.#broken}; to carry them over, set strategy: flat for it`,
      );
    }
    this.#started = true;
    for (const slice of slices.values()) this.#byId.set(slice.id, new Tenant(slice, this));
    this.groupIds.found(groups);
    this.#reframe();
    if (!this.converting) setPrecedent(journal, this.strategy);
  }

  holdings(): Holdings {
    const holdings = noHoldings();
    for (const [key, entry] of this.frame.entries) holdings.entries.set(key, entry);
    for (const tenant of this.#byId.values()) tenant.holdings(holdings);
    return holdings;
  }

  prepare({ ownership, settings, sliceId }: Omit<Assignment, 'failed'>): Work {
    const { facts, ports, slices, journal } = this.datapath;
    const present = (name: string) => {
      const slice = slices.get(name);
      const meters = slice && journal.slice(slice.id, name).notes<number>('ownMeter');
      return (
        slice && {
          restrictions: slice.ports.restrictions,
          meterId: (purpose: number) => meters!.get(purpose),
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

  update(): void {
    if (!this.#started) return;
    const { slices, journal, ownership, settings } = this.datapath;
    this.readings = new Readings(this.dialect, settings);
    if (ownership !== this.layout.ownership) this.brakes.lift();
    const [before, after] = [noHoldings(), noHoldings()];
    const leaving = this.tenants().filter((tenant) => slices.get(tenant.virtual.name) !== tenant.virtual);
    for (const tenant of leaving) {
      tenant.holdings(before);
      tenant.virtual.lane.adopt(undefined);
      this.#byId.delete(tenant.scope.id);
    }
    for (const slice of slices.values()) {
      const known = this.#byId.get(slice.id);
      if (known) known.rescope(before, after);
      else {
        const tenant = new Tenant(slice, this);
        tenant.book.ownJournal();
        tenant.holdings(after);
        this.#byId.set(slice.id, tenant);
      }
    }
    this.#reframe();
    for (const id of before.meters.keys()) if (!after.meters.has(id)) this.meterIds.delete(id);
    if (leaving.length > 0) journal.keepOnly(new Set(this.#byId.keys()));
    this.carryOut(this.frame.steps(before, after));
  }

  /**
   * Sends steps to the switch. A guest's own go on its lane, with no barriers, as it would have sent them.
   * The proxy's are kept in order, and a failure among them leads to an audit.
   */
  carryOut(
    { phases, removed, overwritten = [] }: Steps<Message | Run>,
    guest?: { lane: Lane; onError: OnError | undefined },
  ): void {
    const { outbox } = this.datapath;
    this.departures.expect(removed);
    if (phases.length === 0) return;
    const onError = guest?.onError ?? this.#failed;
    const lane = guest?.lane ?? this.datapath.lane(0);
    if (overwritten.length > 0) saveCounts(this.datapath, lane, this.#countsAtRisk(overwritten));
    let xid = lane.open(onError);
    phases.forEach((phase, index) => {
      if (index > 0 && !guest) {
        lane.barrier();
        xid = lane.open(onError);
      }
      for (const message of phase) {
        try {
          outbox.send({ ...message, xid });
        } catch (error) {
          if (!(error instanceof OpenFlowError)) throw error;
          this.#failed(error.kind);
        }
      }
    });
  }

  tick(): void {
    const { now, journal } = this.datapath;
    if (!this.#started) return;
    this.progress.tick(now);
    this.departures.tick(now);
    this.audit.tick(now);
    this.brakes.tick(now, this.progress);
    for (const tenant of this.#byId.values()) tenant.timeouts.tick(now);
    journal.tick();
  }

  fromSwitchInPlace(view: DataView, start: number, length: number): boolean {
    if (view.getUint8(start) !== this.dialect.version) return false;
    const type = view.getUint8(start + 1);
    if (type === PACKET_IN) return !this.#started || this.#packetIns.inPlace(view, start, length);
    return type === FLOW_REMOVED && swiftExpiry(this, view, start, length);
  }

  translate(message: Message): Message {
    return asWritten(message, this.strategy);
  }

  fromSwitch(message: Message): void {
    if (!this.#started) return;
    if (message.type === 'packetIn') this.#packetIns.decoded(message);
    else if (message.type === 'flowRemoved') this.departures.receive(message);
    else if (message.type === 'error') this.#failed(message.kind);
  }

  fromGuestInPlace(
    guest: Guest,
    view: DataView,
    bytes: Buffer,
    start: number,
    length: number,
  ): boolean | 'compiled' {
    if (view.getUint8(start) !== guest.version || guest.role === Role.SLAVE) return false;
    const tenant = this.#byId.get(guest.slice.id)!;
    const type = view.getUint8(start + 1);
    if (type === FLOW_MOD) return swiftFlowMod(tenant, guest, view, bytes, start, length);
    return type === PACKET_OUT && swiftPacketOut(tenant, guest, view, start, length);
  }

  fromGuest(guest: Guest, message: Message, raw: Buffer): void {
    const tenant = this.#byId.get(guest.slice.id)!;
    if (message.type === 'flowMod') onFlowMod(tenant, guest, message, raw);
    else if (message.type === 'packetOut') onPacketOut(tenant, guest, message, raw);
    else if (message.type === 'groupMod') tenant.groups.modify(guest, message, raw);
    else if (message.type === 'meterMod') tenant.meters.modify(guest, message, raw);
    else if (message.type === 'statsRequest') onStats(tenant, guest, message, raw);
    else
      throw new Refusal(
        'badRequest.badExperimenter',
        'vendor messages cannot be checked, so none is passed on',
      );
  }

  joined(guest: Guest): void {
    if (guest.version === OF10) this.#byId.get(guest.slice.id)!.listenForMisses(true);
  }

  left(): void {}

  purge(slice: VirtualSwitch): void {
    const tenant = this.#byId.get(slice.id)!;
    tenant.remove(tenant.book.all(), RemovedReason.DELETE);
    tenant.groups.removeAll();
    tenant.meters.removeAll();
  }

  features(version: Version) {
    const { FLOW_STATS, TABLE_STATS, PORT_STATS, QUEUE_STATS, GROUP_STATS, ARP_MATCH_IP } = Capability;
    const { dialect, abilities } = this.strategy.table(0);
    const arp = dialect.has('arp_spa') ? ARP_MATCH_IP : 0;
    const extra = version === OF10 ? arp : this.datapath.facts.groups ? GROUP_STATS : 0;
    const capabilities = FLOW_STATS | TABLE_STATS | PORT_STATS | QUEUE_STATS | extra;
    return {
      tables: version === OF10 ? 1 : this.strategy.tables,
      capabilities,
      actions: abilities.actions10,
    };
  }

  queueOf(slice: VirtualSwitch): number | undefined {
    return this.#byId.get(slice.id)?.scope.queue;
  }

  usage(slice: VirtualSwitch): Usage {
    const tenant = this.#byId.get(slice.id);
    if (!tenant) return { flows: 0, rules: 0, groups: 0, meters: 0 };
    return {
      flows: tenant.used,
      rules: tenant.book.store.size,
      groups: tenant.groups.size,
      meters: tenant.meters.size,
    };
  }

  shortfalls(): Shortfall[] {
    const general: Shortfall[] = [];
    if (this.frame.software.length > 0) {
      const reason =
        'the switch cannot match part of the flowspace, so the proxy forwards those packets itself';
      general.push({ limit: 'hardware', reason });
    }
    return [...general, ...this.audit.shortfalls(), ...this.tenants().flatMap(shortfallsOf)];
  }

  close(): void {}

  /** A 1.0 switch zeroes the counters of an entry that is written again. On flat, a rule may also lose one to another. */
  #countsAtRisk(overwritten: NonNullable<Steps['overwritten']>): [Entry, Tally][] {
    return overwritten.flatMap(([old, continued]) => {
      const tenant = this.tenantOf(old);
      const atRisk = continued ? this.dialect.version === OF10 : this.flat && tenant?.identify(old);
      return tenant && atRisk ? [[old, tenant.carried.of(old.generation!)]] : [];
    });
  }

  #reframe(): void {
    const { ownership, ports } = this.datapath;
    const tenants = this.tenants();
    const changed = this.layout.ownership !== ownership;
    this.layout = Layout.of(ownership);
    this.#bySlice = new Map(tenants.map((tenant) => [tenant.scope.slice, tenant]));
    this.frame.build(this.layout, new Map(tenants.map(({ scope }) => [scope.slice.name, scope])), [
      ...ports.keys(),
    ]);
    if (!changed && this.buffers.fits(ownership)) return;
    this.buffers.reassign(ownership, (slice) => this.#bySlice.get(slice)?.scope.id ?? 0);
  }

  readonly #failed = (kind: ErrorKind): void => {
    this.datapath.warnings.warn('own', { error: kind }, "the switch refused one of the proxy's own messages");
    this.audit.request();
  };
}

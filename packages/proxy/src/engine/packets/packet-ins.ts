/** Takes each packet-in to the slice that owns it, as a private switch would have sent it, and to those that watch. */
import {
  bytesIn,
  decode,
  EthType,
  FIELDS,
  newPacketKey,
  OF10,
  PacketInReason,
  PortConfig,
  WHOLE_PACKET,
} from '@flowprism/openflow';
import type { Match, PacketIn } from '@flowprism/openflow';
import type { Slice } from '@flowprism/policy';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { COOKIE_MARK } from '../strategies/entry.ts';
import { sliceIdIn } from '../strategies/flat.ts';
import { ID_MASK } from '../strategies/pipeline.ts';
import type { Cause, Causes } from '../tables/causes.ts';
import { MISS_RANK } from '../tables/rule.ts';
import type { Guest } from '../virtual/guest.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { BPDUS, receives } from '../virtual/reception.ts';
import { Arrival } from './arrival.ts';
import { NewFlowGate, UnownedGate } from './new-flows.ts';
import { ethTypeOf, isProbe, readTag } from '../wire/probes.ts';
import { forwardInSoftware } from './software.ts';

const NO_BUFFER = -1;
const OWN_COOKIE_HIGH = COOKIE_MARK << 24;
const { NO_MATCH, ACTION } = PacketInReason;

/** Why the packet came, which decides who hears it and the reason that they are given. */
const Why = {
  /** No rule matched: only 1.0 hears that. */
  MISS: 0,
  /** The table-miss rule sent it: NO_MATCH to 1.3, and an ordinary ACTION to 1.0. */
  MISS_RULE: 1,
  /** The switch's reason stands. */
  AS_SENT: 2,
} as const;
type Why = (typeof Why)[keyof typeof Why];

const arrival = new Arrival();
const key = newPacketKey();

export class PacketIns {
  readonly #flowSwitch: FlowSwitch;
  readonly #unowned: UnownedGate;
  readonly #gates = new WeakMap<SliceTables, NewFlowGate>();

  constructor(flowSwitch: FlowSwitch) {
    this.#flowSwitch = flowSwitch;
    this.#unowned = new UnownedGate(flowSwitch);
  }

  receive(view: DataView, start: number): void {
    const { version } = this.#flowSwitch.dialect;
    if (!arrival.read(version, view, start, view.getUint16(start + 2)))
      arrival.take(decode(version, bytesIn(view, start)) as PacketIn);
    const flowSwitch = this.#flowSwitch;
    const { ownership, now } = flowSwitch.datapath;
    flowSwitch.readings.read(arrival.view, arrival.start, arrival.end, arrival.inPort, key, arrival.totalLen);
    for (let word = 1; word < arrival.context.span; word++) key[word]! |= arrival.context.valueAt(word);
    const probe = isProbe(key);
    const { bufferId } = arrival;
    if (probe && this.#returnProbe()) return;

    // On pipeline the switch has classified it already, and before any rewrite.
    const labelled = !flowSwitch.flat && (arrival.metadataHigh & ID_MASK) !== 0;
    const tables = labelled ? flowSwitch.slices.get(arrival.metadataHigh >>> 16) : this.#owner();
    if (!flowSwitch.flat) arrival.metadataHigh &= ~ID_MASK;
    // Open vSwitch reports an action set as table 0's entry, which is the proxy's and no miss.
    const guestTable = labelled ? flowSwitch.strategy.guestTable(arrival.tableId) : 0;
    if (guestTable < 0) arrival.cookieHigh = arrival.cookieLow = -1;
    arrival.tableId = Math.max(0, guestTable);
    key[FIELDS.metadata.word] = arrival.metadataHigh;
    key[FIELDS.metadata.word + 1] = arrival.metadataLow;
    const inSoftware =
      !labelled && (probe || (flowSwitch.own.software.length > 0 && this.#beyondHardware(tables)));

    const heard = tables !== undefined && this.#toOwner(tables, inSoftware);
    if (bufferId !== NO_BUFFER) flowSwitch.buffers.record(bufferId, heard ? tables.policy.id : 0, key, now);
    if (tables !== undefined) return;
    this.#unowned.arrived(key);
    arrival.cookieHigh = arrival.cookieLow = -1;
    arrival.reason = NO_MATCH;
    if (ownership.readers(key).length > 0) this.#toReaders(undefined, Why.AS_SENT, true);
  }

  #owner(): SliceTables | undefined {
    const flowSwitch = this.#flowSwitch;
    // Flat's cookie names the slice of a rule, whose packet may have been rewritten since.
    const fromRule =
      flowSwitch.flat && arrival.cookieHigh >>> 24 === COOKIE_MARK && arrival.cookieHigh !== OWN_COOKIE_HIGH;
    if (fromRule) return flowSwitch.slices.get(sliceIdIn(arrival.cookieHigh));
    const owner = flowSwitch.datapath.ownership.ownerOf(key);
    return owner === undefined || this.#disputed(owner) ? undefined : flowSwitch.tablesFor(owner);
  }

  /** Whether the switch may have read the frame as another slice's. */
  #disputed(owner: Slice): boolean {
    const { readings, datapath } = this.#flowSwitch;
    const others = readings.others(
      arrival.view,
      arrival.start,
      arrival.end,
      arrival.inPort,
      arrival.totalLen,
    );
    for (let i = 0; i < others.length; i++) {
      if ((datapath.ownership.ownerOf(others[i]!) ?? owner) !== owner) return true;
    }
    return false;
  }

  /** What a rule sent has been through the tables already. A 1.0 switch does not say who sent it. */
  #beyondHardware(tables: SliceTables | undefined): boolean {
    const { own, dialect } = this.#flowSwitch;
    const within = (cubes: readonly Match[]) => cubes.some((cube) => cube.matches(key));
    if (arrival.reason === NO_MATCH || arrival.cookieHigh === OWN_COOKIE_HIGH) return within(own.software);
    if (dialect.version !== OF10 || !within(own.punts)) return false;
    // A punt is wider than its zone, and in that margin a point gets past it.
    return !tables?.rules.placement.hasPoint(dialect.pointOf(key));
  }

  /** Returns whether a guest got it. */
  #toOwner(tables: SliceTables, unmatched: boolean): boolean {
    const { rules } = tables;
    const config = portConfig(tables);
    if (config !== 0 && !receives(config, BPDUS.matches(key))) return false;
    // On flat, a BPDU gets past NO_RECV only by an entry above all the guest's rules.
    const inSoftware = unmatched || (this.#flowSwitch.flat && !receives(config, false));
    const cause = this.#cause(rules.causes);
    const limited = tables.policy.slice.limits.newFlowsPerSecond !== undefined;
    if (limited && !this.#gateOf(tables).admit(key, cause)) return false;
    if (!inSoftware && !cause?.punted) return this.#tell(tables, cause, false, config);
    const hit = inSoftware ? rules.lookUp(0, key) : rules.read(rules.store.byId(cause!.id));
    if (!hit) return this.#tell(tables, undefined, true, config);
    let heard = false;
    for (const { id, mod } of forwardInSoftware(tables, hit, !inSoftware, arrival, key)) {
      arrival.tableId = mod.tableId;
      if (this.#tell(tables, rules.causes.of(id), true, config)) heard = true;
      // A buffer can be used once, so further copies come whole.
      if (heard && arrival.end - arrival.start >= arrival.totalLen) arrival.bufferId = NO_BUFFER;
    }
    return heard;
  }

  #tell(tables: SliceTables, cause: Cause | undefined, byProxy: boolean, config: number): boolean {
    const why = this.#attribute(cause, byProxy);
    if (isWithheld(config, why)) return false;
    const heard = deliver(tables, why, cause?.maxLen);
    if (!heard && why === Why.MISS) this.#gateOf(tables).unheard(key);
    if (tables.datapath.ownership.readers(key).length > 0) this.#toReaders(tables, why, heard);
    return heard;
  }

  /** A packet can look like what another rule sends after a rewrite, so what the switch says comes first. */
  #cause(causes: Causes): Cause | undefined {
    const { flat, dialect } = this.#flowSwitch;
    // A miss that crossed the table-miss rule on the wire is still that rule's.
    if (arrival.reason === NO_MATCH && arrival.tableId === 0) return causes.tableMiss;
    if (dialect.version === OF10) return causes.find(0, key);
    if (!flat) return causes.find(arrival.tableId, key, arrival);
    const fromRule = arrival.cookieHigh >>> 24 === COOKIE_MARK && arrival.cookieHigh !== OWN_COOKIE_HIGH;
    return fromRule ? causes.of(arrival.cookieLow) : undefined;
  }

  /** Gives the packet-in the guest's cookie, and says why it came. */
  #attribute(cause: Cause | undefined, byProxy: boolean): Why {
    const { flat, dialect } = this.#flowSwitch;
    const ownEntry = arrival.cookieHigh === OWN_COOKIE_HIGH && arrival.cookieLow === 0;
    const unexplained = byProxy || ownEntry || dialect.version === OF10 || arrival.reason === NO_MATCH;
    const agrees = flat
      ? arrival.cookieLow === cause?.id
      : arrival.cookieLow === cause?.cookieLow && arrival.cookieHigh === cause.cookieHigh;
    if (cause !== undefined && arrival.reason <= ACTION && (unexplained || agrees)) {
      arrival.cookieHigh = cause.cookieHigh;
      arrival.cookieLow = cause.cookieLow;
      arrival.reason = ACTION;
      return cause.rank === MISS_RANK ? Why.MISS_RULE : Why.AS_SENT;
    }
    if (flat || unexplained) arrival.cookieHigh = arrival.cookieLow = -1;
    return unexplained ? Why.MISS : Why.AS_SENT;
  }

  /** A reader hears what the owner heard, and what it would hear itself. Its copy has no buffer. */
  #toReaders(owner: SliceTables | undefined, why: Why, heard: boolean): void {
    for (const slice of this.#flowSwitch.datapath.ownership.readers(key)) {
      const reader = this.#flowSwitch.tablesFor(slice);
      if (reader === undefined || reader === owner || reader.virtual.guests.length === 0) continue;
      if (!this.#gateOf(reader).admitCopy()) continue;
      for (const guest of reader.virtual.guests) {
        if (heard || why !== Why.MISS || guest.hearsMisses)
          send(reader.virtual, guest, why, NO_BUFFER, WHOLE_PACKET);
      }
    }
  }

  #gateOf(tables: SliceTables): NewFlowGate {
    let gate = this.#gates.get(tables);
    if (!gate) this.#gates.set(tables, (gate = new NewFlowGate(tables, this.#flowSwitch)));
    return gate;
  }

  /** Returns false for a probe that no slice here sent. */
  #returnProbe(): boolean {
    const flowSwitch = this.#flowSwitch;
    const tag = readTag(arrival.frame(), flowSwitch.datapath.host.secret);
    if (!tag) return false;
    if (arrival.bufferId !== NO_BUFFER)
      flowSwitch.buffers.record(arrival.bufferId, 0, key, flowSwitch.datapath.now);
    // A broadcast probe also crosses legacy switches, so only LLDP proves a link.
    if (tag.port !== 0 && ethTypeOf(key) === EthType.LLDP) {
      const to = { dpid: flowSwitch.datapath.dpid, port: arrival.inPort };
      flowSwitch.datapath.host.report({ type: 'probe', from: { dpid: tag.dpid, port: tag.port }, to });
    }
    const tables = flowSwitch.slices.get(tag.sliceId);
    if (!tables?.policy.ports.has(arrival.inPort)) return true;
    const config = portConfig(tables);
    if (!receives(config, BPDUS.matches(key))) return true;
    arrival.end = arrival.start + tag.length;
    arrival.totalLen = tag.length;
    arrival.bufferId = NO_BUFFER;
    arrival.tableId = arrival.metadataHigh = arrival.metadataLow = 0;
    const why = this.#attribute(tables.rules.causes.find(0, key), true);
    if (isWithheld(config, why)) return true;
    for (const guest of tables.virtual.guests) send(tables.virtual, guest, why, NO_BUFFER, WHOLE_PACKET);
    return true;
  }
}

/** The slice's own config bits for the port that the packet came by. */
function portConfig({ virtual }: SliceTables): number {
  const { restrictions } = virtual.ports;
  return restrictions.size === 0 ? 0 : (restrictions.get(arrival.inPort) ?? 0);
}

/** NO_PACKET_IN stops misses alone: what a rule sends to the controller still comes, as on Open vSwitch. */
function isWithheld(config: number, why: Why): boolean {
  return why === Why.MISS && (config & PortConfig.NO_PACKET_IN) !== 0;
}

function deliver({ virtual }: SliceTables, why: Why, maxLen: number | undefined): boolean {
  const { guests, counters } = virtual;
  const congested = counters.packetInsCongested;
  let heard = false;
  for (let i = 0; i < guests.length; i++) {
    const guest = guests[i]!;
    if (why === Why.MISS && !guest.hearsMisses) continue;
    // A packet may be cut short only if the rest waits in a buffer.
    const limit =
      arrival.bufferId === NO_BUFFER
        ? WHOLE_PACKET
        : (maxLen ?? (why === Why.MISS ? guest.missLength : WHOLE_PACKET));
    if (send(virtual, guest, why, arrival.bufferId, limit)) heard = true;
  }
  if (!heard && counters.packetInsCongested === congested) counters.packetInsUnheard++;
  return heard;
}

function send(slice: VirtualSwitch, guest: Guest, why: Why, bufferId: number, limit: number): boolean {
  const { outbox } = guest;
  const missRuleReason = guest.version === OF10 ? ACTION : NO_MATCH;
  const reason = why === Why.MISS ? NO_MATCH : why === Why.MISS_RULE ? missRuleReason : arrival.reason;
  if (reason > PacketInReason.INVALID_TTL || !guest.wants('packetIn', reason)) return false;
  if (guest.congested) {
    slice.counters.packetInsCongested++;
    return false;
  }
  const at = outbox.length;
  if (!arrival.write(outbox, bufferId, reason, limit)) return false;
  slice.counters.packetIns++;
  if (slice.traced) slice.trace('to-guest', decode(guest.version, outbox.bytes.subarray(at, outbox.length)));
  return true;
}

/** Packet-outs: the packet or buffer must be the slice's, and the actions must keep it so. */
import {
  bytesIn,
  decode,
  FIELDS,
  fitsPort10,
  formatKey,
  formatPort,
  keyOf,
  Match,
  MAX_MESSAGE_LENGTH,
  MessageType13,
  newPacketKey,
  NO_BUFFER,
  NO_COOKIE,
  OF10,
  PacketInReason,
  packetOut,
  Port,
  port10To13,
  port13To10,
  stageInstructions,
} from '@flowprism/openflow';
import type { Action, FlowMod, PacketKey, PacketOut, Version } from '@flowprism/openflow';
import { Confinement, rewrites } from '../actions/confine.ts';
import type { PacketActions } from '../actions/compiler.ts';
import { kindOfPacket, wordsOf, writeWords } from '../actions/memo.ts';
import { MUCH_EFFORT } from '../datapath/datapath.ts';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { forPacket, forSwitch, walk } from '../packets/walk.ts';
import { attempt, Refusal } from '../refusal.ts';
import { uncovered } from '../strategies/readings.ts';
import type { Readings } from '../strategies/readings.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import { isToController } from '../tables/rule.ts';
import type { Guest } from '../virtual/guest.ts';
import { copyBytes, viewOf } from '../wire/batch.ts';
import { isProbe, onlyPort, tagProbe } from '../wire/probes.ts';

const ETHERNET_HEADER = 14;
/** As much of a failed request as OpenFlow promises to quote. */
const QUOTED_BYTES = 64;

const key = newPacketKey();
const headOf = (version: Version) => (version === OF10 ? 16 : 24);

export function onPacketOut(
  flowSwitch: FlowSwitch,
  tables: SliceTables,
  guest: Guest,
  view: DataView,
  start: number,
): void {
  const { policy, datapath, compiler, rules, virtual } = tables;
  const { buffers, readings } = flowSwitch;
  const { version } = guest;
  const decoded = () => decode(version, bytesIn(view, start)) as PacketOut;
  const [actionsAt, end] = [start + headOf(version), start + view.getUint16(start + 2)];
  const dataAt =
    actionsAt > end ? actionsAt : actionsAt + view.getUint16(start + (version === OF10 ? 14 : 16));
  if (dataAt > end) decoded();
  const bufferId = view.getInt32(start + 8);
  const buffered = bufferId !== -1;
  const inPort = version === OF10 ? port10To13(view.getUint16(start + 12)) : view.getUint32(start + 12);
  const portless = inPort === Port.ANY || inPort === Port.CONTROLLER;
  if (!buffered && dataAt === actionsAt) return;
  authorize(policy, portless ? undefined : inPort, datapath.outbox.version);

  if (buffered) requireBuffer(flowSwitch, tables, bufferId).read(bufferId, key);
  else readFrame(readings, policy, view, dataAt, end, key);
  key[0] = portless ? Port.CONTROLLER : inPort;
  const probe = !buffered && isProbe(key) && decoded().actions.every(suitsProbe);
  if (!probe) requireOwned(policy, key, portless);
  const packet = () => {
    const header = buffered ? buffers.header(bufferId) : Match.ofKey(key);
    return portless ? header.without('in_port') : header.with('in_port', inPort);
  };
  const setting = (version << 2) | (buffered ? 2 : 0) | (probe ? 1 : 0);
  const actions =
    compiler.packets.get(view, actionsAt, dataAt, setting, kindOfPacket(key), key[0]) ??
    compile(tables, version, decoded(), packet(), probe, (value, usesIngress) =>
      compiler.packets.set(
        view,
        actionsAt,
        dataAt,
        { setting, kind: kindOfPacket(key), ingress: usesIngress ? key[0] : undefined },
        value,
      ),
    );
  // The switch would classify the packet again, on the port that it is said to come from.
  if (!probe && actions.returns) requireOwned(policy, key, false);
  if (!probe && !buffered && readings.debatable(view, dataAt, end))
    requireUndisputed(readings, tables, decoded(), packet(), actions.returns);

  const source = probe && { sliceId: policy.id, dpid: datapath.dpid, port: actions.onlyPort };
  const tagged = source && viewOf(tagProbe(bytesIn(view, dataAt, end), source, datapath.host.secret));
  const length = tagged ? tagged.byteLength : buffered ? 0 : end - dataAt;
  const { outbox } = datapath;
  const size = headOf(outbox.version) + 4 * actions.words.length;
  if (size + length > MAX_MESSAGE_LENGTH)
    throw new Refusal('badRequest.badLen', 'on the switch, the packet-out would not fit in a message');
  if (buffered) buffers.take(bufferId, policy.id);
  const xid = virtual.transactions.openFor(
    guest,
    rules.store.keep(view, start, Math.min(end - start, QUOTED_BYTES)),
    0,
    0,
  );
  const at = outbox.reserve(size + length);
  writeHead(
    outbox.view,
    at,
    outbox.version,
    bufferId,
    portless && outbox.version !== OF10 ? Port.CONTROLLER : inPort,
    actions.words,
  );
  copyBytes(tagged || view, tagged ? 0 : dataAt, length, outbox.view, at + size);
  outbox.commit(MessageType13.PACKET_OUT, xid, at + size + length);
  for (let i = 0; i < actions.echoes; i++) echo(tables, decoded(), key[0] >>> 0);
}

function authorize(
  { writes, ports, slice }: SlicePolicy,
  ingress: number | undefined,
  datapath: Version,
): void {
  if (!writes) throw new Refusal('badAction.eperm', 'the slice is read-only', slice.lines.flowspace);
  if (ingress === undefined) return;
  if (
    (ingress > Port.MAX && ingress !== Port.LOCAL) ||
    !ports.has(ingress) ||
    (datapath === OF10 && !fitsPort10(ingress))
  )
    throw new Refusal(
      'badRequest.badPort',
      `port ${formatPort(ingress)} is not in the slice`,
      slice.lines.topology,
    );
}

/** `remember` is called if the result holds for any packet of this kind, or any from this port. */
function compile(
  tables: SliceTables,
  guest: Version,
  out: PacketOut,
  packet: Match,
  probe: boolean,
  remember: (actions: PacketActions, usesIngress: boolean) => void,
): PacketActions {
  const { version } = tables.datapath.outbox;
  const passedOn = out.bufferId !== NO_BUFFER || probe ? out.actions : withoutEchoes(out.actions);
  const confinement = new Confinement(tables, packet, probe ? 'probe' : 'packet', 'refuse').add(passedOn);
  const { view, length } = stageInstructions(version, {
    apply: forSwitch(tables, confinement.actions, packet, guest),
  });
  const actions = {
    // In 1.3 they follow the head of an instruction.
    words: wordsOf(view, version === OF10 ? 0 : 8, length),
    returns: confinement.toController.length > 0 || out.actions.some(isToTable),
    echoes: out.actions.length - passedOn.length,
    onlyPort: onlyPort(confinement.actions),
  };
  tables.datapath.effort += MUCH_EFFORT;
  if (confinement.general) remember(actions, confinement.usesIngress);
  return actions;
}

function writeHead(
  view: DataView,
  at: number,
  version: Version,
  bufferId: number,
  inPort: number,
  actions: readonly number[],
): void {
  view.setInt32(at + 8, bufferId);
  if (version === OF10) view.setInt32(at + 12, (port13To10(inPort) << 16) | (4 * actions.length));
  else {
    view.setInt32(at + 12, inPort);
    view.setInt32(at + 16, (4 * actions.length) << 16);
    view.setInt32(at + 20, 0);
  }
  writeWords(actions, view, at + headOf(version));
}

/** Leaves out the outputs to the controller of the packet as it came: from a switch they would look like misses. */
function withoutEchoes(actions: readonly Action[]): readonly Action[] {
  const firstRewrite = actions.findIndex(rewrites);
  const isEcho = (action: Action, index: number) =>
    isToController(action) && (firstRewrite < 0 || index < firstRewrite);
  return actions.filter((action, index) => !isEcho(action, index));
}

function echo({ virtual }: SliceTables, { data }: PacketOut, inPort: number): void {
  const reason = PacketInReason.ACTION;
  const source = {
    bufferId: NO_BUFFER,
    totalLen: data.length,
    tableId: 0,
    cookie: NO_COOKIE,
    context: Match.ALL,
  };
  for (const guest of virtual.guests) {
    if (!guest.wants('packetIn', reason) || guest.congested) continue;
    attempt(() => guest.send({ type: 'packetIn', xid: 0, ...source, inPort, reason, data }));
  }
}

/**
 * After a flow-mod that named a buffer: does to the packet what the rule says. Not every switch can send a
 * packet to TABLE, and some drop a buffered one there.
 */
export function releaseBuffer(flowSwitch: FlowSwitch, tables: SliceTables, guest: Guest, raw: Buffer): void {
  const { virtual, datapath, rules } = tables;
  const written = { mod: decode(guest.version, raw) as FlowMod, version: guest.version };
  const { bufferId, tableId, match } = written.mod;
  const packet = requireBuffer(flowSwitch, tables, bufferId).header(bufferId);
  const rule = tableId === 0 && match.overlaps(packet) ? written : rules.lookUp(0, keyOf(packet));
  const listed = rule ? walk(rules, rule, packet).actions.map(({ action }) => action) : [];
  const actions = forPacket(tables, listed, packet, (rule ?? written).version);
  flowSwitch.buffers.take(bufferId, virtual.id);
  // The answer to this packet must find the rule in place.
  virtual.transactions.barrier();
  const xid = virtual.transactions.open((kind) => guest.rejected(kind, raw));
  datapath.outbox.send(packetOut({ xid, bufferId, inPort: packet.exact('in_port')!, actions }));
}

function requireBuffer({ buffers }: FlowSwitch, { virtual }: SliceTables, bufferId: number) {
  if (buffers.holds(bufferId, virtual.id)) return buffers;
  throw new Refusal('badRequest.bufferUnknown', `buffer ${bufferId >>> 0} holds no packet of the slice`);
}

function readFrame(
  readings: Readings,
  { ownership }: SlicePolicy,
  view: DataView,
  start: number,
  end: number,
  into: PacketKey,
): PacketKey {
  const whole = readings.read(view, start, end, 0, into);
  // Switches differ on what they make of broken headers, which matters where the policy looks at them.
  if (end - start < ETHERNET_HEADER || (!whole && ownership.examined.span > FIELDS.eth_type.word + 1))
    throw new Refusal('badRequest.badPacket', 'the packet is cut short or malformed within its headers');
  return into;
}

/** With `anyPort`, it is enough that the packet would be the slice's on one of its ports. */
function requireOwned({ ownership, slice, reach }: SlicePolicy, key: PacketKey, anyPort: boolean): void {
  if (ownership.ownerOf(key) === slice || (anyPort && reach.ownsSome(Match.ofKey(key).without('in_port'))))
    return;
  const zone = ownership.classify(key);
  const at = zone?.rule.at.file === slice.at.file ? zone.rule.at : (slice.flowspace[0]?.at ?? slice.at);
  throw new Refusal('badRequest.badPacket', `${formatKey(key)} is not in the slice's flowspace`, at);
}

/**
 * The frame must not be another slice's in any way that a switch may read it, nor once the slice has taken
 * off a tag that hides another.
 */
function requireUndisputed(
  readings: Readings,
  tables: SliceTables,
  { data, actions }: PacketOut,
  packet: Match,
  returns: boolean,
): void {
  const { ownership, slice, confined } = tables.policy;
  const inPort = packet.exact('in_port') ?? Port.CONTROLLER;
  const keys = [...readings.others(viewOf(data), 0, data.length, inPort)];
  const pops = confined || returns ? countPops(tables, actions, packet.with('in_port', inPort)) : 0;
  for (const frame of uncovered(data, pops)) {
    keys.push(
      readFrame(readings, tables.policy, viewOf(frame), 0, frame.length, newPacketKey()).fill(inPort, 0, 1),
    );
    keys.push(...readings.others(viewOf(frame), 0, frame.length, inPort));
  }
  for (const key of keys) {
    const cube = packet.has('in_port') || returns ? Match.ofKey(key) : Match.ofKey(key).without('in_port');
    if (ownership.ownsSome(slice.name, cube) || ownership.isUnowned(cube)) continue;
    const reason = `a switch may read this frame as ${formatKey(key)}, which is another slice's`;
    throw new Refusal('badRequest.badPacket', reason, slice.flowspace[0]?.at ?? slice.at);
  }
}

/** How many tags these actions may take off, with the rules and groups that they lead to. */
function countPops(tables: SliceTables, actions: readonly Action[], packet: Match): number {
  const rule = actions.some(isToTable) ? tables.rules.lookUp(0, keyOf(packet)) : undefined;
  const all = [
    ...actions,
    ...(rule ? walk(tables.rules, rule, packet).actions.map(({ action }) => action) : []),
  ];
  const isPop = ({ type }: Action) => type === 'popVlan';
  const popsInGroup = (action: Action) =>
    action.type === 'group' &&
    tables.groups.leadsTo(action.groupId, ({ buckets }) =>
      buckets.some((bucket) => bucket.actions.some(isPop)),
    );
  return all.some(popsInGroup) ? Infinity : all.filter(isPop).length;
}

/** A probe skips the flowspace, so nothing may be done to it that could make it something else. */
function suitsProbe(action: Action): boolean {
  if (action.type === 'setField') return action.field === 'eth_src' || action.field === 'eth_dst';
  return (
    action.type === 'setQueue' ||
    ('port' in action && action.port !== Port.NORMAL && action.port !== Port.TABLE)
  );
}

function isToTable(action: Action): boolean {
  return action.type === 'output' && action.port === Port.TABLE;
}

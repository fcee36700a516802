/** Packet-outs: the packet or buffer must be the slice's, and the actions must keep it so. */
import {
  encode,
  FIELDS,
  formatKey,
  formatPort,
  keyOf,
  Match,
  newPacketKey,
  NO_BUFFER,
  NO_COOKIE,
  NO_DATA,
  OF13,
  PacketInReason,
  packetOut,
  Port,
} from '@flowprism/openflow';
import type { Action, PacketKey, PacketOut } from '@flowprism/openflow';
import { Confinement, rewrites } from '../actions/confine.ts';
import { viewOf } from '../wire/batch.ts';
import { Refusal } from '../datapath/events.ts';
import type { Scope } from '../flows/scope.ts';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import { isToController, versionOf } from '../tables/rule.ts';
import type { Written } from '../tables/rule.ts';
import type { Guest } from '../virtual/guest.ts';
import { isProbe, onlyPort, tagProbe } from './probes.ts';
import { uncovered } from './readings.ts';
import { forPacket, forSwitch, walk } from './walk.ts';

const ETHERNET_HEADER = 14;

export function onPacketOut(tenant: Tenant, guest: Guest, out: PacketOut, raw: Buffer): void {
  const { scope, driver, datapath } = tenant;
  const buffered = out.bufferId !== NO_BUFFER;
  const ingress = out.inPort === Port.ANY || out.inPort === Port.CONTROLLER ? undefined : out.inPort;
  if (!buffered && out.actions.length === 0) return;
  if (!scope.writes)
    throw new Refusal('badAction.eperm', 'the slice is read-only', scope.slice.lines.flowspace);
  if (
    ingress !== undefined &&
    ((ingress > Port.MAX && ingress !== Port.LOCAL) || !scope.ports.has(ingress))
  ) {
    throw new Refusal(
      'badRequest.badPort',
      `port ${formatPort(ingress)} is not in the slice`,
      scope.slice.lines.topology,
    );
  }

  const header = buffered ? bufferedHeader(tenant, out.bufferId) : frameHeader(tenant, out.data);
  const packet = ingress === undefined ? header.without('in_port') : header.with('in_port', ingress);
  const key = keyOf(packet.with('in_port', ingress ?? Port.CONTROLLER));
  const probe = !buffered && isProbe(key) && out.actions.every(suitsProbe);
  if (!probe) requireOwned(scope, key, ingress === undefined);
  const passedOn = buffered || probe ? out.actions : withoutEchoes(out.actions);
  const confinement = new Confinement(tenant, packet, probe ? 'probe' : 'packet', 'refuse').add(passedOn);
  // The switch would classify the packet again, on the port that it is said to come from.
  const returns = confinement.toController.length > 0 || out.actions.some(isToTable);
  if (!probe && returns) requireOwned(scope, key, false);
  if (!probe && !buffered) requireUndisputed(tenant, out, packet, returns);

  const source = { sliceId: scope.id, dpid: datapath.dpid, port: onlyPort(confinement.actions) };
  const message = packetOut({
    bufferId: out.bufferId,
    inPort: ingress ?? (datapath.facts.version === OF13 ? Port.CONTROLLER : out.inPort),
    actions: forSwitch(tenant, confinement.actions, packet, guest.version),
    data: buffered ? NO_DATA : probe ? tagProbe(out.data, source, datapath.host.secret) : out.data,
  });
  encode(datapath.facts.version, message);
  if (buffered) driver.buffers.take(out.bufferId, scope.id);
  send(guest, message, raw);
  for (let echoes = out.actions.length - passedOn.length; echoes > 0; echoes--) echo(tenant, out, ingress);
}

/** Leaves out the outputs to the controller of the packet as it came: from a switch they would look like misses. */
function withoutEchoes(actions: readonly Action[]): readonly Action[] {
  const firstRewrite = actions.findIndex(rewrites);
  const isEcho = (action: Action, index: number) =>
    isToController(action) && (firstRewrite < 0 || index < firstRewrite);
  return actions.filter((action, index) => !isEcho(action, index));
}

function echo({ virtual }: Tenant, { data }: PacketOut, inPort: number = Port.CONTROLLER): void {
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
export function releaseBuffer(tenant: Tenant, guest: Guest, written: Written): void {
  const { bufferId, tableId, match } = written.mod;
  const packet = bufferedHeader(tenant, bufferId);
  const rule = tableId === 0 && match.overlaps(packet) ? written : tenant.book.lookUp(0, keyOf(packet));
  const listed = rule ? walk(tenant, rule, packet).actions.map(({ action }) => action) : [];
  const actions = forPacket(tenant, listed, packet, versionOf(rule ?? written));
  tenant.driver.buffers.take(bufferId, tenant.scope.id);
  // The answer to this packet must find the rule in place.
  tenant.virtual.lane.barrier();
  send(guest, packetOut({ bufferId, inPort: packet.exact('in_port')!, actions }), written.raw);
}

function send(guest: Guest, message: PacketOut, raw: Buffer): void {
  const { slice } = guest;
  const quoted = Buffer.from(raw.subarray(0, 256));
  slice.datapath.outbox.send({
    ...message,
    xid: slice.lane.open((kind) => slice.rejected(guest, kind, quoted)),
  });
}

function bufferedHeader({ driver, scope }: Tenant, bufferId: number): Match {
  if (driver.buffers.holds(bufferId, scope.id)) return driver.buffers.header(bufferId);
  throw new Refusal('badRequest.bufferUnknown', `buffer ${bufferId} holds no packet of the slice`);
}

function frameHeader({ scope: { ownership }, driver }: Tenant, frame: Buffer): Match {
  const key = newPacketKey();
  const whole = driver.readings.read(viewOf(frame), 0, frame.length, 0, key);
  // Switches differ on what they make of broken headers, which matters where the policy looks at them.
  if (frame.length < ETHERNET_HEADER || (!whole && ownership.examined.span > FIELDS.eth_type.word + 1)) {
    throw new Refusal('badRequest.badPacket', 'the packet is cut short or malformed within its headers');
  }
  return Match.ofKey(key);
}

/** With `anyPort`, it is enough that the packet would be the slice's on one of its ports. */
function requireOwned({ ownership, slice }: Scope, key: PacketKey, anyPort: boolean): void {
  const zone = ownership.classify(key);
  if (
    zone?.owner === slice ||
    (anyPort && ownership.ownsSome(slice.name, Match.ofKey(key).without('in_port')))
  )
    return;
  const at = zone?.rule.at.file === slice.at.file ? zone.rule.at : (slice.flowspace[0]?.at ?? slice.at);
  throw new Refusal('badRequest.badPacket', `${formatKey(key)} is not in the slice's flowspace`, at);
}

/**
 * The frame must not be another slice's in any way that a switch may read it, nor once the slice has taken
 * off a tag that hides another.
 */
function requireUndisputed(
  tenant: Tenant,
  { data, actions }: PacketOut,
  packet: Match,
  returns: boolean,
): void {
  const { readings } = tenant.driver;
  const { ownership, slice, confined } = tenant.scope;
  if (!readings.debatable(viewOf(data), 0, data.length)) return;
  const inPort = packet.exact('in_port') ?? Port.CONTROLLER;
  const keys = [...readings.others(viewOf(data), 0, data.length, inPort)];
  const pops = confined || returns ? countPops(tenant, actions, packet.with('in_port', inPort)) : 0;
  for (const frame of uncovered(data, pops)) {
    keys.push(keyOf(frameHeader(tenant, frame).with('in_port', inPort)));
    keys.push(...readings.others(viewOf(frame), 0, frame.length, inPort));
  }
  for (const key of keys) {
    const cube = packet.has('in_port') || returns ? Match.ofKey(key) : Match.ofKey(key).without('in_port');
    if (ownership.ownsSome(slice.name, cube) || ownership.overlapping(cube).every(({ owner }) => !owner))
      continue;
    const reason = `a switch may read this frame as ${formatKey(key)}, which is another slice's`;
    throw new Refusal('badRequest.badPacket', reason, slice.flowspace[0]?.at ?? slice.at);
  }
}

/** How many tags these actions may take off, with the rules and groups that they lead to. */
function countPops(tenant: Tenant, actions: readonly Action[], packet: Match): number {
  const rule = actions.some(isToTable) ? tenant.book.lookUp(0, keyOf(packet)) : undefined;
  const all = [...actions, ...(rule ? walk(tenant, rule, packet).actions.map(({ action }) => action) : [])];
  const isPop = ({ type }: Action) => type === 'popVlan';
  const popsInGroup = (action: Action) =>
    action.type === 'group' &&
    tenant.groups.leadsTo(action.groupId, ({ buckets }) =>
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

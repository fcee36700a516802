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
  output,
  PacketInReason,
  packetOut,
  Port,
  readPacketKey,
} from '@flowprism/openflow';
import type { Action, PacketKey, PacketOut, Version } from '@flowprism/openflow';
import { Confinement, rewrites } from '../actions/confine.ts';
import { queueActions } from '../actions/program.ts';
import { convert } from '../actions/versions.ts';
import { viewOf } from '../connections/batch.ts';
import { Refusal } from '../datapath/events.ts';
import type { Scope } from '../flows/scope.ts';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import type { Guest } from '../virtual/guest.ts';
import { isProbe, onlyPort, tagProbe } from './probes.ts';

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

  const header = buffered ? bufferedHeader(tenant, out.bufferId) : frameHeader(scope, out.data);
  const packet = ingress === undefined ? header.without('in_port') : header.with('in_port', ingress);
  const key = keyOf(packet.with('in_port', ingress ?? Port.CONTROLLER));
  const probe = !buffered && isProbe(key) && out.actions.every(suitsProbe);
  if (!probe) requireOwned(scope, key, ingress === undefined);
  const passedOn = buffered || probe ? out.actions : withoutEchoes(out.actions);
  const confinement = new Confinement(tenant, packet, probe ? 'probe' : 'packet', 'refuse').add(passedOn);
  // The switch would classify the packet again, on the port that it is said to come from.
  if (!probe && (confinement.toController.length > 0 || out.actions.some(isToTable)))
    requireOwned(scope, key, false);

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
    action.type === 'output' && action.port === Port.CONTROLLER && (firstRewrite < 0 || index < firstRewrite);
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

/** After a flow-mod that named a buffer: sends the packet through the tables, once all the entries are in. */
export function releaseBuffer(tenant: Tenant, guest: Guest, bufferId: number, raw: Buffer): void {
  const inPort = bufferedHeader(tenant, bufferId).exact('in_port')!;
  tenant.driver.buffers.take(bufferId, tenant.scope.id);
  tenant.virtual.lane.barrier();
  send(guest, packetOut({ bufferId, inPort, actions: [output(Port.TABLE, 0)] }), raw);
}

/** Confined actions in the switch's version, behind those that choose the slice's queue. */
export function forSwitch(
  tenant: Tenant,
  actions: readonly Action[],
  packet: Match,
  from: Version,
): readonly Action[] {
  const { version } = tenant.driver.dialect;
  const converted = convert(actions, packet, from, version);
  const first = actions.length > 0 ? queueActions(tenant.scope, packet, version) : [];
  return first.length === 0 ? converted : convert([...first, ...converted], packet, version, version);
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

function frameHeader({ ownership }: Scope, frame: Buffer): Match {
  const key = newPacketKey();
  const whole = readPacketKey(viewOf(frame), 0, frame.length, 0, key);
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

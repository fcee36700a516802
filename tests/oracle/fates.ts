/** Sends packets through the shared bridge and their owners' private ones, and compares where they end up. */
import assert from 'node:assert/strict';
import * as of from '@flowprism/openflow';
import { assertAlike, type Guest, identity } from './guest.ts';
import { frameOf, type Packet, packetOf, serialOf, vlanOf } from './packets.ts';
import { mayLeave, ownerOf, portsOf, type Slice, verdict } from './policies.ts';
import { BATCH, type Sighting } from './tap.ts';
import type { World } from './world.ts';

export interface Probe extends Sighting {
  serial: number;
  packet: Packet;
  /** For a packet-out, its sender. */
  owner: string | undefined;
  /** Says how it got into the switch. */
  origin: string;
  /** It came in by a port, so its owner is the policy's and not just its sender. */
  fed?: boolean;
}

export function newProbe(world: World, packet: Packet): Probe {
  const serial = world.nextSerial();
  const frame = frameOf(packet, serial);
  const origin = `${headers(frame)} from port ${packet.in_port}`;
  return {
    serial,
    packet,
    port: packet.in_port,
    frame,
    owner: ownerOf(world.slices, packet),
    origin,
  };
}

/** Spells out the frames in a complaint. Until there is one they are compared as hexadecimal, which is quicker. */
export const withHeaders = (text: string) =>
  text.replace(
    /<([\da-f]+)>/g,
    (_, hex) => `${of.formatKey(of.packetKey(Buffer.from(hex, 'hex'), 0))} (${hex})`,
  );
const headers = (frame) => `<${frame.toString('hex')}>`;
const sentText = ({ port, frame }: Sighting) => `out of ${of.formatPort(port)}: ${headers(frame)}`;

function heardText(
  { inPort, reason, tableId, cookie, context, data }: of.PacketIn,
  withCookie: boolean,
  withRule: boolean,
): string {
  const rule = withRule
    ? `reason=${reason} table=${tableId} ${withCookie ? `cookie=${cookie.toString(16)}` : ''}`
    : '';
  return `packet-in port=${inPort} ${rule} ${context.id()}: ${headers(data)}`;
}

/** Open vSwitch gives a table-miss rule's packet the reason ACTION when it came by a group or a packet-out. */
function asSpecified(packetIn: of.PacketIn, { rules }: Guest): of.PacketIn {
  const byMissRule = rules.some(
    ({ cookie, priority, match }) => cookie === packetIn.cookie && priority === 0 && match.span === 0,
  );
  return byMissRule ? { ...packetIn, reason: of.PacketInReason.NO_MATCH } : packetIn;
}

function bySerial(items, frame = (item) => item.frame): Map<number, unknown[]> {
  const groups = new Map();
  for (const item of items)
    groups.set(serialOf(frame(item)), [...(groups.get(serialOf(frame(item))) ?? []), item]);
  return groups;
}

/** With the proxy down, nobody can hear a packet, and only the ports are compared. Counters are compared over all the batches. */
export async function compareFates(world: World, batches: Packet[][], proxyIsUp = true): Promise<void> {
  // The datapath caches decisions, and counts, for a while after the tables change.
  await world.ovs.appctl('revalidator/purge');
  const before = proxyIsUp && (await Promise.all(world.guests.map((guest) => guest.compareFlows())));
  for (const packets of batches) {
    const perPort = new Map();
    const fits = ({ in_port }) => perPort.set(in_port, (perPort.get(in_port) ?? 0) + 1).get(in_port) <= BATCH;
    const probes = packets.filter(fits).map((packet) => ({ ...newProbe(world, packet), fed: true }));
    for (const { buffered } of world.guests) buffered.length = 0;
    await Promise.all([
      world.tap.feed(probes),
      ...world.guests.map(({ name, tap }) => tap.feed(probes.filter(({ owner }) => owner === name))),
    ]);
    await judge(world, probes, proxyIsUp);
    world.tally.add('packets', probes.length);
  }
  if (!before) return;

  await world.ovs.appctl('revalidator/purge');
  for (const [index, guest] of world.guests.entries()) {
    const [shared, alone] = (await guest.compareFlows()).map((flows, side) => {
      const earlier = new Map(before[index][side].map((flow) => [identity(flow), flow.packets]));
      return flows.map(
        (flow) => `${flow.packets - earlier.get(identity(flow))} more packets for ${identity(flow)}`,
      );
    });
    if (guest.comparable) assertAlike(`${guest.name}'s counters`, shared, alone);
  }
}

/** Compares all that has come out since the last call, which must all stem from these probes. */
export async function judge(world: World, probes: Probe[], proxyIsUp = true): Promise<void> {
  // A packet that the proxy forwards itself goes up before the first reply, and has come down again by the second.
  if (proxyIsUp && world.mode.lacks?.ipv6) {
    await world.ovs.appctl('version');
    for (let trips = 0; trips < 2; trips++) await world.guests[0].shared.submit([]);
  }
  const sent = bySerial(world.tap.take());
  for (const guest of world.guests)
    await judgeGuest(
      world,
      guest,
      probes.filter(({ owner }) => owner === guest.name),
      sent,
      proxyIsUp,
    );

  const hostile = world.slice(world.hostile.name);
  for (const probe of probes.filter(({ owner }) => owner === hostile.name)) {
    world.tally.add('packets of the hostile slice');
    for (const sighting of sent.get(probe.serial) ?? []) assertConfined(world, hostile, probe, sighting);
    sent.delete(probe.serial);
  }
  for (const [serial, [sighting]] of sent) {
    const origin = probes.find((probe) => probe.serial === serial)?.origin ?? 'an earlier or refused packet';
    assert.fail(`nobody owns ${origin}, yet it went ${sentText(sighting)}`);
  }
  world.tally.add('packets of nobody', probes.filter(({ owner }) => !owner).length);

  for (const probe of probes) {
    const watcher = world.slice(world.monitor.name);
    if (probe.owner === hostile.name) world.hostile.mayHear.add(probe.serial);
    if (verdict(watcher, probe.packet)?.action === 'read-only') world.monitor.mayHear.add(probe.serial);
  }
  for (const { name, shared, mayHear } of [world.hostile, world.monitor]) {
    for (const heard of shared.packetIns.splice(0)) {
      const frame = world.shim?.frameIn(heard.bufferId) ?? heard.data;
      const watched = verdict(world.slice(name), packetOf(frame, heard.inPort))?.action === 'read-only';
      assert.ok(watched || mayHear.has(serialOf(frame)), `${name} overheard ${of.describe(heard)}`);
      world.tally.add(`packet-ins to ${name}`);
    }
  }
}

async function judgeGuest(
  world: World,
  guest: Guest,
  probes: Probe[],
  sent,
  proxyIsUp: boolean,
): Promise<void> {
  const { name, shared, alone } = guest;
  const slice = world.slice(name);
  // A packet-in may follow the barrier reply by one turn of the switch's main loop, which these two span.
  await world.ovs.appctl('version');
  await alone.submit([]);
  if (!proxyIsUp) alone.packetIns.length = 0;
  else await shared.awaitEvents(() => !guest.comparable || shared.packetIns.length >= alone.packetIns.length);
  const heard = bySerial(shared.packetIns.splice(0), ({ data }) => data);
  const heardAlone = bySerial(
    alone.packetIns.splice(0).map((packetIn) => asSpecified(packetIn, guest)),
    ({ data }) => data,
  );
  const sentAlone = bySerial(
    guest.tap.take().filter(({ port, frame }) => mayLeave(slice, vlanOf(frame), port)),
  );

  const hasSets = guest.rules.some(({ instructions }) => instructions.write);
  const ruleless = (up, serial) => (up.get(serial) ?? []).some(({ cookie }) => cookie === of.NO_COOKIE);

  for (const probe of probes) {
    // A 1.0 switch sends no cookie. An action set belongs to no rule, though Open vSwitch names the first unless a packet-out led there.
    const withCookie = world.mode.version === of.OF13;
    const bySet =
      hasSets &&
      (ruleless(heardAlone, probe.serial) ||
        (world.mode.strategy === 'pipeline' && ruleless(heard, probe.serial)));
    const fate = (out, up) => [
      ...(out.get(probe.serial) ?? []).map(sentText),
      ...(up.get(probe.serial) ?? []).map((packetIn) => heardText(packetIn, withCookie, !bySet)),
    ];
    try {
      if (guest.comparable)
        assertAlike(`the fates of ${name}'s ${probe.origin}`, fate(sent, heard), fate(sentAlone, heardAlone));
    } catch (error) {
      for (const { bridge } of [world.tap, guest.tap]) {
        error.message += `\n\n${await world.ovs.appctl('ofproto/trace', bridge.name, `in_port=${probe.port}`, probe.frame.toString('hex'))}`;
      }
      throw error;
    }
    for (const sighting of sent.get(probe.serial) ?? []) assertConfined(world, slice, probe, sighting);
    world.tally.add('packets of well-behaved slices');
    if (sent.delete(probe.serial)) world.tally.add('packets forwarded');
    for (const { bufferId, data } of heard.get(probe.serial) ?? []) {
      if (bufferId === of.NO_BUFFER) continue;
      world.lastBufferId = Math.max(world.lastBufferId, bufferId);
      if (probe.fed && data.equals(probe.frame)) guest.buffered.push({ bufferId, probe });
    }
    if (heard.delete(probe.serial)) world.tally.add('packets heard');
  }
  for (const [packetIn] of heard.values()) assert.fail(`${name} overheard ${of.describe(packetIn)}`);
}

/** A frame leaves by the slice's ports and, unless it may rewrite at will, is still the slice's. */
function assertConfined({ slices }: World, slice: Slice, probe: Probe, { port, frame }: Sighting): void {
  const what = `${slice.name}'s ${probe.origin} went ${sentText({ port, frame })}`;
  assert.ok(mayLeave(slice, vlanOf(frame), port), `${what}, which is not its port`);
  if (slice.rewrites === 'anywhere' || (probe.fed && frame.equals(probe.frame))) return;
  const sentPacket = packetOf(frame, port);
  const ports = probe.port === of.Port.CONTROLLER ? portsOf(slice) : [probe.port, port];
  const inside = ports.some((in_port) => ownerOf(slices, { ...sentPacket, in_port }) === slice.name);
  assert.ok(inside, `${what}, which is outside its flowspace`);
}

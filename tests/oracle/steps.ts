/** The everyday steps of a scenario. Each ends by comparing what it may have changed. */
import assert from 'node:assert/strict';
import * as of from '@flowprism/openflow';
import { compareFates, judge, newProbe } from './fates.ts';
import type { Guest } from './guest.ts';
import { borrowedRewrite, hostileMessage } from './hostile.ts';
import { matchOf, packetOf, randomPacket, serialOf } from './packets.ts';
import { agree, excuseFor } from './refusals.ts';
import { aimedPacket, randomActions, randomChange, randomFilter, type Setting } from './requests.ts';
import type { World } from './world.ts';

const { OF13, Port } = of;
const PROBES = 480;

function requestText(message: of.Message, error?: of.ErrorMessage): string {
  const filters =
    message.command >= of.FlowCommand.DELETE
      ? ` out_port=${of.formatPort(message.outPort)} out_group=${message.outGroup}`
      : '';
  return `${of.describe(message)}${filters}${message.exact ? ' exact' : ''}${error ? ` => ${error.kind}` : ''}`;
}

/** Sends the messages through the proxy in one burst; then, to the private bridge, all but those refused with cause. */
export async function submitToBoth(world: World, guest: Guest, messages: of.Message[]): Promise<boolean[]> {
  const errors = await guest.shared.submit(messages);
  const unexcused = [];
  for (const [index, message] of messages.entries()) {
    const error = errors[index];
    const text = requestText(message, error);
    guest.history.push(text);
    world.tally.add('requests');
    if (error) {
      const quoted = of.encode(guest.version, { ...message, xid: error.xid });
      assert.ok(
        error.data.length >= Math.min(64, quoted.length) &&
          error.data.equals(quoted.subarray(0, error.data.length)),
        `the error does not quote ${text}`,
      );
    }
    const excuse = error && excuseFor(message, error.kind, world.circumstancesOf(guest));
    if (excuse) world.tally.add(`refused: ${excuse}`);
    else unexcused.push({ message, error, text });
  }
  const privately = await guest.submitAlone(
    unexcused.map(({ message }) => ({ ...message, bufferId: of.NO_BUFFER })),
  );
  for (const [index, { message, error, text }] of unexcused.entries()) {
    const alone = privately[index]?.kind;
    assert.ok(
      agree(message, error?.kind, alone),
      `${guest.name}: ${text}, but in private ${alone ?? 'it is accepted'}`,
    );
    world.tally.add(error ? 'refused: as in private' : 'requests accepted');
  }
  return errors.map((error) => !error);
}

const anyChanges = (setting: Setting) => setting.dice.several(1, 8, () => randomChange(setting));

export async function change(world: World, draw = anyChanges): Promise<void> {
  const guest = world.dice.pick(world.guests);
  await submitToBoth(world, guest, draw(world.settingOf(guest)));
  await guest.compareFlows();
  world.tally.add('flow-removed messages', await guest.compareRemovals());
}

export async function readBack(world: World): Promise<void> {
  for (const guest of world.guests) {
    await guest.compareFlows();
    const filter = randomFilter(world.settingOf(guest));
    const sayable = world.mode.version === OF13 || of.fitsMatch10(filter.match);
    if (sayable) await guest.compareSelection(filter);
    if (guest.version === OF13 && world.mode.version === OF13) await guest.compareGroupsAndMeters();
    await guest.compareRemovals();
    world.tally.add('read-backs');
  }
}

export async function probe(world: World, { proxyIsUp = true, batches = 1 } = {}): Promise<void> {
  const settings = [...world.guests, world.hostile].map((guest) => world.settingOf(guest));
  const { dice } = world;
  // The proxy forwards what the switch cannot tell apart, so for that it must be up.
  const stranded = ({ eth_type }) => !proxyIsUp && world.mode.lacks?.ipv6 && eth_type === of.EthType.IPV6;
  const draw = () => (dice.chance(0.15) ? randomPacket(dice) : aimedPacket(dice.pick(settings)));
  const batch = () => Array.from({ length: PROBES }, draw).filter((packet) => !stranded(packet));
  await compareFates(world, Array.from({ length: batches }, batch), proxyIsUp);
}

export async function sendPackets(world: World): Promise<void> {
  const { dice } = world;
  const guest = dice.pick(world.guests);
  const setting = world.settingOf(guest);
  const probes = dice
    .several(4, 12, () => newProbe(world, setting.ownPacket()))
    .filter(({ owner }) => owner === guest.name);
  const messages = probes.map((sent) => {
    const toTable = dice.chance(0.2);
    if (!toTable && dice.chance(0.3)) sent.port = Port.CONTROLLER;
    const actions = toTable ? [of.output(Port.TABLE)] : randomActions(setting, matchOf(sent.packet));
    const message = of.packetOut({ inPort: sent.port, actions, data: sent.frame });
    sent.origin = of.describe(message);
    return message;
  });
  const taken = await submitToBoth(world, guest, messages);
  await judge(
    world,
    probes.filter((_, index) => taken[index]),
  );
  world.tally.add('packet-outs', taken.filter(Boolean).length);
}

/** The hostile slice, or the one that may only watch, does its worst. */
export async function attack(world: World): Promise<void> {
  const { dice } = world;
  const outsider = dice.chance(0.8) ? world.hostile : world.monitor;
  const setting = world.settingOf(outsider);
  const macs = new Map((await outsider.shared.ports()).map(({ port, mac }) => [port, mac]));
  const nextSerial = () => world.nextSerial();
  const drawn = dice.chance(0.2)
    ? borrowedRewrite(setting, nextSerial)
    : dice.several(4, 12, () => hostileMessage(setting, nextSerial));
  const messages = drawn.map((message) =>
    message.type === 'portMod' ? { ...message, mac: macs.get(message.port) ?? 0 } : message,
  );
  const errors = await outsider.shared.submit(messages);
  outsider.history.push(...messages.map((message, index) => requestText(message, errors[index])));
  outsider.rules.splice(0, outsider.rules.length - 30);
  world.tally.add('hostile requests', messages.length);

  const sent = messages
    .filter(({ type }, index) => type === 'packetOut' && !errors[index] && outsider === world.hostile)
    .map((message) => ({
      serial: serialOf(message.data),
      packet: packetOf(message.data, message.inPort),
      port: message.inPort,
      owner: outsider.name,
      origin: of.describe(message),
    }));
  await judge(world, sent);
  if (outsider !== world.hostile) return;
  const cookies = new Set(world.guests.flatMap(({ rules }) => rules.map(({ cookie }) => cookie)));
  for (const flow of await outsider.shared.flows()) {
    assert.ok(
      !cookies.has(flow.cookie),
      `${outsider.name} reads another slice's ${of.formatMatch(flow.match)}`,
    );
  }
  for (const removed of outsider.shared.removals.splice(0)) assert.ok(!cookies.has(removed.cookie));
}

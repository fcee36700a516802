/* Mutated messages from a guest and from a switch, while the oracle watches the other slices. */
import assert from 'node:assert/strict';
import { Peer } from '@flowprism/lab';
import * as of from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { messages } from '../../packages/openflow/test/arbitraries.ts';
import { FUZZ_RUNS, mutateMessage } from '../../packages/openflow/test/mutate.ts';
import { needs } from '../support/index.ts';
import { hostileMessage } from './hostile.ts';
import { portsOf } from './policies.ts';
import { randomChange } from './requests.ts';
import { MODES } from './modes.ts';
import { inWorld, round } from './scenario.ts';
import { probe, readBack } from './steps.ts';
import { UNRULY_DPID, UnrulySwitch } from './unruly-switch.ts';
import { Tally, type World } from './world.ts';

/** For each side, over all the modes. */
const RUNS = Math.ceil((FUZZ_RUNS ?? 15_000) / MODES.length);
const BURST = 250;
const BURSTS_BETWEEN_CHECKS = 40;

function assertUnharmed({ proxy }: World): void {
  assert.deepEqual(
    proxy.logs.filter(({ level }) => level === 'error' || level === 'fatal' || level >= 50).slice(0, 1),
    [],
  );
}

/** Resolves when the proxy has answered a barrier, or hung up. Rejects when it does neither. */
async function drain(peer: Peer): Promise<void> {
  await peer.barrier().catch((error) => assert.ok(peer.closed, error));
}

async function fuzzAsGuest(world: World): Promise<number> {
  const { dice, hostile, proxy } = world;
  const stock = new Map(
    [of.OF10, of.OF13].map((version) => [version, fc.sample(messages(version), { seed: 2, numRuns: 300 })]),
  );
  const ports = portsOf(world.slice(hostile.name));
  let sent = 0;
  for (let burst = 1; sent < RUNS; burst++) {
    const version = dice.pick([of.OF10, of.OF13, of.OF13]);
    const setting = world.settingOf({ ...hostile, version, rules: [] });
    const samples = dice
      .several(40, 40, () =>
        dice.chance(0.2) ? dice.pick(stock.get(version)) : hostileMessage(setting, () => 0),
      )
      .map((message) => of.encode(version, message));
    const mutants = dice.several(BURST, BURST, () => mutateMessage(samples, (limit) => dice.below(limit)));
    hostile.history = mutants.map((bytes) => bytes.toString('hex'));

    const peer = await Peer.connect(proxy.mgmtSocket(hostile.name, 1), version);
    peer.on('message', () => {});
    peer.socket.write(Buffer.concat(mutants));
    await drain(peer);
    // Those after a hang-up were never read, and do not count.
    if (!peer.closed) sent += BURST;
    peer.close();
    if (burst % BURSTS_BETWEEN_CHECKS !== 0 && sent < RUNS) continue;

    assert.ok(sent > (burst * BURST) / 2, 'the proxy hangs up on most bursts');
    await hostile.shared.submit([]);
    await world.tap.feed([]);
    for (const { port } of world.tap.take())
      assert.ok(ports.includes(port), `a frame left by foreign port ${port}`);
    hostile.shared.packetIns.length = world.monitor.shared.packetIns.length = 0;
    await readBack(world);
    await probe(world);
    await hostile.shared.submit([of.flowMod({ command: of.FlowCommand.DELETE, tableId: of.ALL_TABLES })]);
    assertUnharmed(world);
  }
  return sent;
}

async function fuzzAsSwitch(world: World): Promise<number> {
  const { dice, proxy } = world;
  const unruly = new UnrulySwitch(world.mode.version, dice);
  let peers = [];
  try {
    for (let burst = 1; unruly.mutants < RUNS; burst++) {
      if (!unruly.connected || peers.some((peer) => peer.closed) || burst % BURSTS_BETWEEN_CHECKS === 0) {
        unruly.close();
        unruly.unruly = false;
        await Promise.all(
          peers.map((peer) => peer.closed || new Promise((resolve) => peer.socket.on('close', resolve))),
        );
        await unruly.connect(proxy.port);
        peers = await Promise.all(
          world.guests.map(async ({ name, version }) =>
            Peer.connect(await proxy.serving(name, UNRULY_DPID), version),
          ),
        );
        for (const peer of peers)
          peer.on('message', () => {}).send({ type: 'setConfig', flags: 0, missSendLen: of.WHOLE_PACKET });
        unruly.unruly = true;
      }
      for (const [index, peer] of peers.entries()) {
        const setting = world.settingOf({ ...world.guests[index], rules: [] });
        for (const message of dice.several(1, 5, () => randomChange(setting))) peer.send(message);
        const kind = dice.pick(['flow', 'aggregate', 'port', 'table', 'desc']);
        peer.send({
          type: 'statsRequest',
          more: false,
          body: { ...of.flowMod({ tableId: of.ALL_TABLES }), kind, port: of.Port.ANY },
        });
      }
      await unruly.babble(BURST);
    }
  } finally {
    unruly.close();
  }
  assertUnharmed(world);
  await round(world);
  return unruly.mutants;
}

for (const mode of MODES) {
  t.test(`${mode.name}: mutants harm neither the proxy nor another slice`, needs('ovs'), (t) =>
    inWorld(mode, 1, new Tally(), async (world) => {
      await round(world);
      await round(world);
      for (const [side, fuzz] of [
        ['guest', fuzzAsGuest],
        ['switch', fuzzAsSwitch],
      ]) {
        const sent = await fuzz(world);
        t.ok(sent >= RUNS, `${sent} mutants from a ${side}`);
      }
    }),
  );
}

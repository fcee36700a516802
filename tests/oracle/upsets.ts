/** The rarer steps of a scenario: reloads, crashes, timeouts and a switch that refuses. */
import assert from 'node:assert/strict';
import { eventually } from '@flowprism/lab';
import * as of from '@flowprism/openflow';
import { flowText, identity } from './guest.ts';
import { sliceFile } from './policies.ts';
import { excuseFor } from './refusals.ts';
import { randomFlowMod } from './requests.ts';
import { change, probe, readBack, submitToBoth } from './steps.ts';
import type { World } from './world.ts';

/** Replaces one slice. A rule that the new policy would refuse may go; no other may. */
export async function reload(world: World): Promise<void> {
  const { dice, proxy } = world;
  const index = dice.below(world.slices.length);
  const old = world.slices[index];
  do {
    const drawn = world.drawSlice(old.name);
    const edit = dice.pick([
      drawn,
      { priority: drawn.priority },
      { rules: drawn.rules, ports: drawn.ports },
      { rewrites: drawn.rewrites },
    ]);
    world.slices[index] = { ...old, ...edit };
  } while (
    !world.isLively() ||
    JSON.stringify(sliceFile(world.slices[index])) === JSON.stringify(sliceFile(old))
  );

  const reloads = () => proxy.logs.filter(({ msg }) => /reloaded/.test(msg)).length;
  const before = reloads();
  proxy.writeSlice(old.name, sliceFile(world.slices[index]));
  await eventually('the reload', () => reloads() > before);
  for (const { history } of world.everyone)
    history.push(`--- reload: ${old.name} was ${JSON.stringify(sliceFile(old))}`);
  await world.connect();

  for (const guest of world.guests) {
    await guest.shared.submit([]);
    const kept = new Set((await guest.shared.flows()).map(identity));
    const lost = guest.rules.filter((rule) => !kept.has(identity(rule)));
    for (const rule of lost) {
      assert.ok(
        excuseFor(of.flowMod(rule), undefined, world.circumstancesOf(guest)),
        `${guest.name} lost ${flowText(rule)}`,
      );
    }
    await guest.alone.submit(
      lost.map((rule) => of.flowMod({ ...rule, command: of.FlowCommand.DELETE_STRICT })),
    );
    world.tally.add('rules withdrawn by a reload', lost.length);
  }
  await readBack(world);
  await probe(world);
  world.tally.add('reloads');
}

export async function crash(world: World): Promise<void> {
  await world.proxy.kill('SIGKILL');
  for (const { shared, history } of world.everyone) {
    shared.peer.close();
    history.push('--- kill -9');
  }
  await probe(world, false);
  await world.proxy.start();
  await world.tap.bridge.reconnect();
  await world.connect();
  for (const { shared, alone } of world.guests) shared.removals.length = alone.removals.length = 0;
  await readBack(world);
  await probe(world);
  world.tally.add('restarts');
}

export async function expire(world: World): Promise<void> {
  const { dice } = world;
  for (const guest of world.guests) {
    const setting = world.settingOf(guest);
    const mods = dice.several(1, 4, () => ({
      ...randomFlowMod(setting, of.FlowCommand.ADD),
      ...dice.pick([{ idleTimeout: 1 }, { hardTimeout: 1 }]),
    }));
    // A rule that replaces or overlaps one of these would race with its end.
    const apart = mods.filter(
      (mod, index) => mods.findIndex(({ priority }) => priority === mod.priority) === index,
    );
    world.tally.add('timeouts', (await submitToBoth(world, guest, apart)).filter(Boolean).length);
  }
  const fleeting = ({ idleTimeout, hardTimeout }) => idleTimeout === 1 || hardTimeout === 1;
  for (const channel of world.guests.flatMap(({ shared, alone }) => [shared, alone])) {
    await eventually('rules to time out', async () => !(await channel.flows()).some(fleeting));
  }
  await readBack(world);
  await probe(world);
}

/** Leaves the shared bridge room for only a few more entries, so that it refuses some pieces of some rules. */
export async function cramp(world: World): Promise<void> {
  const { ovs, tap, dice, mode } = world;
  const table = mode.strategy === 'pipeline' ? 1 : 0;
  const used = (await tap.bridge.ofctl('dump-flows', '--no-stats', `table=${table}`))
    .split('\n')
    .filter(Boolean).length;
  const limit = [
    '--id=@t',
    'create',
    'Flow_Table',
    `flow_limit=${used + dice.below(6)}`,
    'overflow_policy=refuse',
  ];
  await ovs.vsctl('--', ...limit, '--', 'set', 'Bridge', tap.bridge.name, `flow_tables:${table}=@t`);
  world.cramped = true;
  for (let burst = 0; burst < 6; burst++) await change(world);
  await probe(world);
  await ovs.vsctl('clear', 'Bridge', tap.bridge.name, 'flow_tables');
  world.cramped = false;
}

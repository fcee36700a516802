/** The rarer steps of a scenario: reloads, crashes, timeouts and a switch that refuses. */
import { eventually } from '@flowprism/lab';
import * as of from '@flowprism/openflow';
import { deletion, type Guest, identity } from './guest.ts';
import { portsOf, sliceFile } from './policies.ts';
import { headerExcuse } from './refusals.ts';
import { randomChange, randomFlowMod } from './requests.ts';
import type { Cut } from './shim/shim.ts';
import { change, probe, readBack, submitToBoth } from './steps.ts';
import type { World } from './world.ts';

/** Replaces one slice. Every guest keeps all of its table that the switch can hold, whatever `cuts` interrupt the change. */
export async function reload(world: World, cuts: Cut[] = []): Promise<void> {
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
  if (cuts.length > 0) world.shim.plan = [...cuts];
  proxy.writeSlice(old.name, sliceFile(world.slices[index]));
  await eventually('the reload', () => reloads() > before);
  for (const { history } of world.everyone)
    history.push(`--- reload: ${old.name} was ${JSON.stringify(sliceFile(old))}`);
  await (cuts.length > 0 ? world.reconnect() : world.connect());

  for (const guest of world.guests) await followEvictions(world, guest);
  if (cuts.length > 0) await world.forgetRemovals();
  await readBack(world);

  // What the new policy would refuse stays, less the forbidden actions. That has no private counterpart,
  // so it is only checked for leaks, and then the guest withdraws it.
  const withdrawals = [];
  for (const guest of world.guests) withdrawals.push(await outlawed(world, guest));
  world.guests.forEach((guest, index) => (guest.comparable = withdrawals[index].length === 0));
  if (withdrawals.flat().length > 0) await probe(world);
  for (const [index, guest] of world.guests.entries()) {
    await submitToBoth(world, guest, withdrawals[index]);
    await guest.compareRemovals();
    guest.comparable = true;
  }
  await probe(world);
  world.tally.add('reloads');
}

/**
 * A match that 1.0 cannot say is taken while the flowspace narrows it to one that it can, or to nothing.
 * If a reload ends that, the rule goes, and the guest must hear of it as of a delete.
 */
async function followEvictions(world: World, { shared, alone }: Guest): Promise<void> {
  if (world.mode.version !== of.OF10) return;
  const kept = new Set((await shared.flows()).map(identity));
  const gone = (await alone.flows()).filter(
    (rule) => !kept.has(identity(rule)) && !of.fitsMatch10(rule.match),
  );
  await alone.submit(gone.map(deletion));
  world.tally.add('rules that a reload left the switch unable to hold', gone.length);
}

/** The deletes for a guest's rules and groups that might be refused today. An output to a lost port just does nothing. */
async function outlawed(world: World, guest: Guest): Promise<of.Message[]> {
  const circumstances = world.circumstancesOf(guest);
  const doubtful = (message) =>
    ['badAction.eperm', 'badAction.badOutPort'].some((kind) => headerExcuse(message, kind, circumstances));
  const deletes = guest.rules
    .map((rule) => of.flowMod(rule))
    .filter(doubtful)
    .map(deletion);
  const groups = guest.version === of.OF13 ? await guest.alone.stats({ kind: 'groupDesc' }) : [];
  const watchesLostPort = ({ watchPort }) =>
    watchPort !== of.Port.ANY && !portsOf(circumstances.slice).includes(watchPort);
  if (!groups.some((group) => doubtful(group) || group.buckets.some(watchesLostPort))) return deletes;
  return [
    ...deletes,
    {
      type: 'groupMod',
      xid: 0,
      command: of.ModCommand.DELETE,
      groupType: 0,
      groupId: of.Group.ALL,
      buckets: [],
    },
  ];
}

export async function crash(world: World): Promise<void> {
  await world.proxy.kill('SIGKILL');
  for (const { shared, history } of world.everyone) {
    shared.peer.close();
    history.push('--- kill -9');
  }
  await probe(world, { proxyIsUp: false });
  await world.proxy.start();
  if (!world.shim) await world.tap.redial();
  await world.reconnect();
  await world.forgetRemovals();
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
  const { table } = mode;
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
  // The proxy answers a modify or a delete from its own table, before it can know that an add has failed.
  const add = (setting) => randomFlowMod(setting, of.FlowCommand.ADD);
  const adds = (setting) =>
    dice.several(2, 6, () => add(setting)).filter(({ flags }) => !(flags & of.FlowFlag.CHECK_OVERLAP));
  for (let burst = 0; burst < 12; burst++)
    await change(world, dice.chance(0.5) ? adds : (setting) => [randomChange(setting)]);
  await probe(world);
  await ovs.vsctl('clear', 'Bridge', tap.bridge.name, 'flow_tables');
  world.cramped = false;
}

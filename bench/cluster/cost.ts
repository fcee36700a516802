/**
 * What a switch and a message cost each kind of node. n1 serves every switch, n2 is drained and so stands by
 * for all, and n3 has no switch: it only follows etcd, as every node does for the whole cluster.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import { cpuSeconds, residentBytes } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';
import { PIPELINE } from '../rig/subjects.ts';
import { withRigs } from '../throughput/rig.ts';
import { packets } from '../rig/traffic.ts';
import { Fleet, PATIENCE } from './fleet.ts';

const ROLES = ['serving node', 'standby node', 'any other node', 'a member of etcd'];
const MESSAGE_SWITCHES = 16;
const WINDOW = 512;

const pidsOf = ({ nodes, etcd }: Fleet) => [...nodes.map(({ pid }) => pid), etcd.members[0]!.daemon.pid];
const residentKiB = (pid: number) => residentBytes(pid, 'VmRSS') / 1024;
const cpuMicros = (pid: number) => 1e6 * cpuSeconds(pid);

/** The processor time that each process spends on some work, in microseconds. */
async function cpuOf(fleet: Fleet, work: () => Promise<unknown>): Promise<number[]> {
  const before = pidsOf(fleet).map(cpuMicros);
  await work();
  return pidsOf(fleet).map((pid, index) => cpuMicros(pid) - before[index]!);
}

async function grow(fleet: Fleet, size: number): Promise<void> {
  const [server] = fleet.nodes;
  await fleet.grow(size, fleet.nodes.slice(0, 2));
  await eventually(
    'n1 to serve all, and n2 to have the journals',
    async () =>
      (await fleet.loads())[0] === size &&
      (await server!.metric('flowprism_cluster_switches_unreplicated')) === 0 &&
      fleet.responder.sockets.size === size,
    { ...PATIENCE, intervalMs: 500 },
  );
}

export function switchCost(bench: Bench): Promise<void> {
  return Fleet.run(bench, async (fleet) => {
    const [few, many, seconds] = bench.quick ? [100, 600, 2] : [500, 3_500, 15];
    await fleet.nodes[0]!.command('drain', 'n2');
    const sample = async (size: number) => {
      const joining = await cpuOf(fleet, () => grow(fleet, size));
      await sleep(1000 * seconds);
      const idle = await cpuOf(fleet, () => sleep(1000 * seconds));
      return { joining, idle, memory: pidsOf(fleet).map(residentKiB) };
    };
    const [small, large] = [await sample(few), await sample(many)];
    bench.table(
      `Cost of one more switch, between ${few} and ${many}`,
      ROLES.map((role, index) => ({
        On: role,
        'Memory, KiB': (large.memory[index]! - small.memory[index]!) / (many - few),
        'CPU when idle, µs/s': (large.idle[index]! - small.idle[index]!) / seconds / (many - few),
        'CPU to connect, µs': large.joining[index]! / (many - few),
        [`Whole process at ${few}, MiB`]: small.memory[index]! / 1024,
      })),
    );
  });
}

export async function messageCost(bench: Bench): Promise<void> {
  const ms = bench.quick ? 500 : 5_000;
  const [alone] = await withRigs(bench, [[PIPELINE, { switches: MESSAGE_SWITCHES }]], async ([rig]) => {
    await rig!.throughput(ms);
    const [cpu, responses] = [rig!.cpu(), rig!.responses];
    await rig!.throughput(ms);
    return [(1000 * (rig!.cpu() - cpu)) / (rig!.responses - responses)];
  });
  await Fleet.run(bench, async (fleet) => {
    await fleet.nodes[0]!.command('drain', 'n2');
    await grow(fleet, MESSAGE_SWITCHES);
    const switches = [...fleet.connections.get(fleet.nodes[0]!)!];
    await eventually(
      'the table-miss rules',
      async () => (await fleet.nodes[0]!.metric('flowprism_slice_rules')) === MESSAGE_SWITCHES,
    );
    const pool = packets([]);
    const share = pool.length / MESSAGE_SWITCHES;
    switches.forEach((each, index) => each.load(pool.slice(index * share, (index + 1) * share)));
    const responses = () => switches.reduce((sum, each) => sum + each.responses, 0);
    const etcdWrites = async () => {
      const metrics = await (await fetch(`${fleet.etcd.members[0]!.url}/metrics`)).text();
      return Number(/^etcd_server_proposals_committed_total (.*)$/m.exec(metrics)![1]);
    };
    const run = async (window: number) => {
      const before = responses();
      const cpu = await cpuOf(fleet, async () => {
        for (const each of switches) each.run(window);
        await sleep(ms);
        for (const each of switches) each.run(0);
        await eventually(
          'the last responses',
          () => switches.every((each) => each.unanswered <= 0),
          PATIENCE,
        );
      });
      const count = responses() - before;
      return { count, server: cpu[0]! / count, standby: cpu[1]! / count };
    };
    await run(WINDOW);
    const writes = await etcdWrites();
    const [batched, single] = [await run(WINDOW), await run(1)];
    bench.table('CPU for one flow set-up: a packet-in up and a flow-mod down', [
      {
        Load: `${WINDOW} in flight for each switch`,
        'Proxy alone, µs': alone,
        'Serving node, µs': batched.server,
        'Standby node, µs': batched.standby,
        'Set-ups': batched.count,
      },
      {
        Load: '1 in flight for each switch',
        'Serving node, µs': single.server,
        'Standby node, µs': single.standby,
        'Set-ups': single.count,
      },
    ]);
    bench.note(`Writes to etcd during these: ${(await etcdWrites()) - writes}`);
  });
}

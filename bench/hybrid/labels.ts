/** The shadow-MAC experiments: consistent updates, the cost of a switch-over, and table use. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { PathStatus } from '@flowprism/hybrid';
import { eventually, Peer } from '@flowprism/lab';
import type { LabSpec } from '@flowprism/lab';
import { EthType, FlowCommand, flowMod, IpProto, Match, output } from '@flowprism/openflow';
import { Deployment, hybridSlice } from '../../examples/hybrid/deployment.ts';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';
import { Capture, iperf, overflows } from './instruments.ts';

type Links = [string, string][];

const PAIR = { from: '10.0.0.1', to: '10.0.0.2' };
const range = (count: number) => Array.from({ length: count }, (_, i) => i);
const switchesUpTo = (count: number) => Object.fromEntries(range(count).map((i) => [`s${i + 1}`, null]));

/** Two diamonds in a row. A packet that takes one side of the first and the other of the second is misrouted. */
const DIAMONDS: LabSpec = {
  switches: switchesUpTo(7),
  hosts: { h1: null, h2: null },
  links: [
    ['h1', 's1:1'],
    ['h2', 's7:1'],
    ...[1, 4].flatMap((n): Links => [
      [`s${n}:2`, `s${n + 1}:1`],
      [`s${n}:3`, `s${n + 2}:1`],
      [`s${n + 1}:2`, `s${n + 3}:4`],
      [`s${n + 2}:2`, `s${n + 3}:5`],
    ]),
  ],
};
const DIAMOND_ROUTES = [
  [
    [1, 2],
    [2, 2],
    [4, 2],
    [5, 2],
    [7, 1],
  ],
  [
    [1, 3],
    [3, 2],
    [4, 3],
    [6, 2],
    [7, 1],
  ],
] as const;
const HOP_BY_HOP_PORT = 5099;
const IPERF_SEQUENCE_OFFSET = 50;
const CHANGE_MS = 110;

export async function consistency(
  bench: Bench,
  update: 'labels' | 'hop by hop',
  cached = true,
): Promise<void> {
  const changes = bench.quick ? 40 : 700;
  const slices = {
    hybrid: hybridSlice({ drain_ms: 250 }),
    stepwise: { priority: 100, flowspace: [{ allow: { nw_dst: PAIR.to, udp_dst: HOP_BY_HOP_PORT } }] },
  };
  await (
    await Deployment.start(DIAMONDS, slices)
  ).during(async (deployment) => {
    const { lab, proxy } = deployment;
    // Open vSwitch answers a barrier before it has brought its cache of flows up to date.
    if (!cached) await lab.ovs.disableCache();
    const peers = await Promise.all(
      range(7).map(async (i) => Peer.connect(await proxy.serving('stepwise', i + 1))),
    );
    const match = Match.ALL.with('eth_type', EthType.IPV4).with('ip_proto', IpProto.UDP);
    // Four sets of labels take turns, so each has drained and gone before it is installed again.
    const byLabel = (route: number, turn: number) =>
      deployment.put('p', {
        ...PAIR,
        one_way: true,
        match: 'udp',
        label: turn % 4 < 2 ? 'path' : 'pair',
        via: DIAMOND_ROUTES[route]!.map(([dpid]) => dpid),
      });
    /** As the paper's baseline: from the last switch to the first, with no barrier. The old rules go later. */
    const hopByHop = async (route: number) => {
      for (const [dpid, port] of DIAMOND_ROUTES[route]!.toReversed()) {
        peers[dpid - 1]!.send(flowMod({ match, instructions: { apply: [output(port)] } }));
      }
      await sleep(50);
      for (const hop of [1, 3])
        peers[DIAMOND_ROUTES[1 - route]![hop]![0] - 1]!.send(flowMod({ match, command: FlowCommand.DELETE }));
    };

    const run = async (
      change: (route: number, turn: number) => Promise<unknown>,
      port?: number,
    ): Promise<Row> => {
      await change(0, 0);
      await sleep(500);
      const filter = 'udp and greater 1000';
      const taps = await Promise.all([
        Capture.start(lab, 's1', 's2', filter),
        Capture.start(lab, 's4', 's5', filter),
      ]);
      const options = ['-u', '-b', '5M', '--pacing-timer', '1600', '-l', '1000', '-w', '2M', '-t', '3600'];
      const flow = await iperf(lab.host('h1'), lab.host('h2'), options, port);
      const ends = await Promise.all([
        Capture.start(lab, 'h1', 's1', filter),
        Capture.start(lab, 's7', 'h2', filter),
      ]);
      await sleep(500);
      for (let n = 1; n <= changes; n++) await Promise.all([change(n % 2, n), sleep(CHANGE_MS)]);
      await flow.client.stop('SIGKILL');
      await sleep(1500);
      const [first, second, sent, arrived] = await Promise.all(
        [...taps, ...ends].map(
          async (tap) =>
            new Set((await tap.stop()).map((frame) => frame.readUInt32BE(IPERF_SEQUENCE_OFFSET))),
        ),
      );
      await flow.stop();
      // The two captures at the ends began at different moments.
      const start = Math.max(...[sent!, arrived!].map((seen) => seen.values().next().value!));
      const packets = [...sent!].filter((n) => n >= start);
      const delivered = packets.filter((n) => arrived!.has(n));
      return {
        update,
        'flow cache': cached ? 'on' : 'off',
        changes,
        packets: packets.length,
        'on route 1': delivered.filter((n) => first!.has(n) && second!.has(n)).length,
        misrouted: delivered.filter((n) => first!.has(n) !== second!.has(n)).length,
        lost: packets.length - delivered.length,
        'receive overflows': await overflows(lab),
      };
    };
    await lab.host('h1').reaches(lab.host('h2'));
    bench.table('Route changes under 5 Mbit/s of UDP', [
      await (update === 'labels' ? run(byLabel) : run(hopByHop, HOP_BY_HOP_PORT)),
    ]);
    for (const peer of peers) peer.socket.destroy();
  });
}

export async function switchOver(bench: Bench): Promise<void> {
  const rows = [];
  for (const length of bench.quick ? [3] : [3, 5, 9]) {
    const size = 2 * (length - 1);
    const ring = range(size).map((i): [string, string] => [`s${i + 1}`, `s${((i + 1) % size) + 1}`]);
    const spec = {
      switches: switchesUpTo(size),
      hosts: { h1: null, h2: null },
      links: [['h1', 's1'], ['h2', `s${length}`], ...ring] as Links,
    };
    rows.push(
      await (
        await Deployment.start(spec)
      ).during(async (deployment) => {
        await deployment.lab.host('h1').reaches(deployment.lab.host('h2'));
        await deployment.put('p', { ...PAIR, one_way: true, via: [2], backups: [[size]] });
        await deployment.becomes('p', 'active');
        await sleep(2000);
        const flowMods = async () => (await deployment.proxy.metric('flowprism_hybrid_flow_mods_total'))!;
        const before = await flowMods();
        const times = [];
        for (let n = 1; n <= 100; n++) {
          const start = performance.now();
          const { carrying } = await deployment.request<PathStatus>('/paths/p/select', 'POST', {
            route: n % 2,
          });
          if (carrying !== n % 2) throw new Error(`route ${n % 2} was not selected`);
          times.push(performance.now() - start);
        }
        return {
          switches: length,
          'flow-mods each': ((await flowMods()) - before) / times.length,
          'median, ms': median(times),
        };
      }),
    );
  }
  bench.table('Selecting an installed route over REST, until the switch has confirmed it', rows);
}

/** A fat tree with k = 4: switches 1 to 8 are the edge, 9 to 16 aggregate, 17 to 20 are the core. */
function fatTree(hosts: number): LabSpec {
  const links = range(8).flatMap((i) =>
    range(2).flatMap((k): Links => [
      [`s${i + 1}`, `s${9 + (i & ~1) + k}`],
      [`s${9 + i}`, `s${17 + 2 * (i & 1) + k}`],
    ]),
  );
  return {
    switches: switchesUpTo(20),
    hosts: Object.fromEntries(range(hosts).map((i) => [`h${i + 1}`, null])),
    links: [...links, ...range(hosts).map((i): [string, string] => [`h${i + 1}`, `s${(i % 8) + 1}`])],
  };
}

export async function entries(bench: Bench): Promise<void> {
  const [hosts, count] = bench.quick ? [24, 400] : [112, 10_000];
  const pairs = range(hosts)
    .flatMap((a) => range(hosts).flatMap((b) => (a % 8 === b % 8 ? [] : [[a + 1, b + 1]])))
    .slice(0, count);
  await (
    await Deployment.start(fatTree(hosts))
  ).during(async (deployment) => {
    const { lab, proxy } = deployment;
    const active = () => proxy.metric('flowprism_hybrid_paths', { state: 'active' });
    const rules = async (priority: RegExp, from: number, to: number) => {
      const dumps = await Promise.all(
        range(to - from + 1).map((i) => proxy.ofctl('hybrid', from + i, 'dump-flows')),
      );
      return dumps.flatMap((dump) => dump.split('\n')).filter((line) => priority.test(line)).length;
    };
    const patience = { timeoutMs: 120_000, intervalMs: 250 };
    const addresses = range(hosts).map((i) => ({ ip: `10.0.0.${i + 1}` }));
    const write = (paths: object[]) =>
      proxy.writeSlice('hybrid', hybridSlice({ topology: { hosts: addresses }, paths }));
    write([]);
    await eventually(
      'the hosts',
      async () => (await proxy.metric('flowprism_hybrid_hosts')) === hosts,
      patience,
    );
    const rows = [];
    for (const choice of [{ label: 'path' }, { label: 'pair' }, { label: 'tree' }]) {
      const start = performance.now();
      write(pairs.map(([a, b]) => ({ from: `10.0.0.${a}`, to: `10.0.0.${b}`, one_way: true, ...choice })));
      await eventually('the paths', async () => (await active()) === count, patience);
      const seconds = (performance.now() - start) / 1000;
      await lab.host('h1').reaches(lab.host('h8'));
      rows.push({
        setting: Object.entries(choice)
          .map((pair) => pair.join(': '))
          .join(', '),
        'core, label only': await rules(/priority=8,dl_dst=[\da-f:]+ /, 9, 20),
        'edge, label': await rules(/priority=8,/, 1, 8),
        'edge, ingress': await rules(/priority=11,/, 1, 8),
        'seconds to install': seconds,
      });
      bench.progress(Object.values(rows.at(-1)!).join(' | '));
      write([]);
      await eventually(
        'the rules to go',
        async () => (await active()) === 0 && (await rules(/priority=(8|11),/, 1, 20)) === 0,
        patience,
      );
    }
    bench.table(`Entries for ${count} one-way paths on a fat tree of 20 switches and ${hosts} hosts`, rows);
  });
}

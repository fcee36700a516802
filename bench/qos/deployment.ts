/** SAQR's figure 2a: throughput per flow on the fat tree, as more of it speaks OpenFlow. */
import { linePlot, planUpgrades } from '@flowprism/hybrid';
import { eventually, type LabSpec, planLab } from '@flowprism/lab';
import { type Bench, mean } from '../harness/index.ts';
import { fatTree } from '../planner/networks.ts';
import { compete } from './iperf.ts';
import { flowsBecome, qosOf, type Testbed, withTestbed } from './testbed.ts';

const LINK_RATE = '5Mbit';
const SECONDS = 4;
/** Host n hangs on edge switch n. */
const HOSTS = [0, 1, 2, 3, 4, 5, 6, 7];
const PATTERNS = [
  {
    name: 'hot spot',
    bandwidth: '1.2Mbit',
    pairs: [...HOSTS.slice(1).map((to) => [0, to] as const), [4, 2] as const],
  },
  { name: 'uniform', bandwidth: '4Mbit', pairs: HOSTS.map((from) => [from, (from + 2) % 8] as const) },
];
const MODES = ['spanning tree', 'QoS routing'] as const;

/** The core is upgraded first, then aggregation, then the edge. Bridges get the roots that the planner advises. */
function deploy(count: number) {
  const tree = fatTree();
  const ids = ['c', 'a', 'e'].flatMap((tier) =>
    tree.switches
      .map(({ id }) => id)
      .filter((id) => id.startsWith(tier))
      .sort(),
  );
  const [upgraded, legacy] = [ids.slice(0, count), ids.slice(count)];
  const switches = ids.map((id) => ({ id, openflow: upgraded.includes(id) }));
  const { stp } = planUpgrades({ ...tree, switches }, { budget: { switches: 0 } });
  const spec: LabSpec = {
    switches: Object.fromEntries(upgraded.map((id) => [id, null])),
    bridges: Object.fromEntries(
      legacy.map((id) => [id, stp.roots.some((root) => root.switch === id) ? { priority: 4096 } : null]),
    ),
    hosts: Object.fromEntries(HOSTS.map((n) => [`h${n}`, null])),
    links: [
      ...tree.links.map((between) => ({ between, rate: LINK_RATE })),
      ...HOSTS.map((n): [string, string] => [`h${n}`, `e${n}`]),
    ],
  };

  const lab = planLab(spec);
  const links = lab.links.flatMap(({ ends }): object[] => {
    const [a, b] = ends.toSorted((x, y) => x.kind.localeCompare(y.kind)) as typeof ends;
    if (a.kind !== 'bridge' || b.kind === 'host') return [];
    const dpid = lab.switches.find(({ name }) => name === b.node)?.dpid;
    const blocked = stp.blocked.some((pair) => pair.includes(a.node) && pair.includes(b.node));
    return [dpid ? { from: a.node, to: dpid, port: b.port } : { from: a.node, to: b.node, blocked }];
  });
  const hosts = HOSTS.map((n) => ({ ip: `10.0.0.${n + 1}`, switch: legacy.find((id) => id === `e${n}`) }));
  const topology = { switches: lab.bridges.map(({ name, mac }) => ({ name, mac })), links, hosts };
  const sliceWith = (slas: object[]) => ({
    controller: 'hybrid',
    flowspace: [{ allow: 'all' }],
    hybrid: { topology, qos: { link_rate: LINK_RATE, interval_ms: 500, slas } },
  });
  return { spec, sliceWith };
}

async function measure(
  { lab, proxy }: Testbed,
  sliceWith: (slas: object[]) => object,
): Promise<Record<string, number>> {
  const host = (n: number) => lab.host(`h${n}`);
  const results: Record<string, number> = {};
  for (const { name, pairs, bandwidth } of PATTERNS) {
    for (const mode of MODES) {
      const slas = (mode === 'QoS routing' ? pairs : []).map(([from, to]) => ({
        from: host(from).ip,
        to: host(to).ip,
        one_way: true,
        bandwidth,
      }));
      // Admission must not count the last run's traffic.
      await linksAreIdle(proxy);
      proxy.writeSlice('hybrid', sliceWith(slas));
      await flowsBecome(
        proxy,
        'every flow to have a path',
        (flows) =>
          flows.length === slas.length && flows.every(({ state }) => state === 'met' || state === 'missed'),
      );
      for (const [from, to] of pairs) await host(from).reaches(host(to));
      const received = await compete(
        pairs.map(([from, to]) => [host(from), host(to)]),
        SECONDS,
      );
      results[`${name}, ${mode}`] = mean(received);
    }
  }
  return results;
}

function linksAreIdle(proxy: Testbed['proxy']): Promise<unknown> {
  return eventually('the links to be idle', async () => {
    const { links } = await qosOf(proxy);
    return (
      links.length > 0 &&
      links.every(({ state, capacity, booked, free }) => state === 'up' && free + booked > 0.95 * capacity)
    );
  });
}

export async function compareDeployments(bench: Bench): Promise<void> {
  const rows: Record<string, number>[] = [];
  for (const count of bench.quick ? [12] : [4, 8, 12, 16]) {
    bench.progress(`${count} OpenFlow switches ...`);
    const { spec, sliceWith } = deploy(count);
    rows.push({
      'OpenFlow switches': count,
      ...(await withTestbed(bench, spec, sliceWith([]), (testbed) => measure(testbed, sliceWith))),
    });
  }
  bench.table(`Mean TCP throughput of eight flows on the fat tree, in Mbit/s (links of ${LINK_RATE})`, rows);
  const panels = PATTERNS.map(({ name }) => ({
    title: name,
    x: { label: 'OpenFlow switches, of 20', max: 20 },
    y: { label: 'Mbit/s per flow' },
    series: MODES.map((mode) => ({
      name: mode,
      points: rows.map((row) => [row['OpenFlow switches']!, row[`${name}, ${mode}`]!] as const),
    })),
  }));
  bench.file('qos-deployment.svg', linePlot({ title: "Throughput per flow (SAQR's figure 2a)", panels }));
}

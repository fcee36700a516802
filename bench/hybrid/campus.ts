/** Magneto's figures 4, 11 and 12, on the example's network, with its guest slice running throughout. */
import { setTimeout as sleep } from 'node:timers/promises';
import { formatIpv4 } from '@flowprism/openflow';
import type { Lab } from '@flowprism/lab';
import { campusLab, Deployment, hybridSlice } from '../../examples/hybrid/deployment.ts';
import { CAMPUS_WAYS, Pinger } from '../../examples/hybrid/traffic.ts';
import { mean, median } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';
import { Capture, iperf, overflows } from './instruments.ts';

const THROUGH_REGION = { from: '10.0.0.1', to: '10.0.0.2', via: [{ switch: 7, in: 1, out: 2 }, 6] };
const IPV4_SOURCE_OFFSET = 26;

async function besideGuest(bench: Bench, lab: Lab, work: () => Promise<void>): Promise<void> {
  await lab.host('g1').reaches(lab.host('g2'));
  const guest = new Pinger(lab.host('g1'), lab.host('g2'));
  await work();
  const { sent, lost } = await guest.stop();
  bench.note(`Meanwhile the guest slice lost ${lost} of ${sent} pings.`);
}

export async function hold(bench: Bench): Promise<void> {
  const seconds = bench.quick ? 30 : 600;
  const spec = campusLab();
  for (const [name, bridge] of Object.entries(spec.bridges!)) spec.bridges![name] = { ...bridge, ageing: 10 };
  await (
    await Deployment.campus(spec)
  ).during(async (campus) => {
    const { lab } = campus;
    const h2 = lab.host('h2');
    const sources = ['h1', 'h3', 'h4', 'h5'].map((name) => lab.host(name));
    for (const name of ['region', 'shortcut', 'link']) await campus.becomes(name, 'active');
    await besideGuest(bench, lab, async () => {
      const ways = await Promise.all(
        Object.values(CAMPUS_WAYS).map(([a, b]) => Capture.start(lab, a, b, `udp and greater 1000`)),
      );
      const revalidations = await Capture.start(
        lab,
        'le1',
        's7',
        'arp and arp[6:2] = 1 and ether[0] = 0x0e and ether[6] = 2',
      );
      const flows = await Promise.all(
        sources.map((host) =>
          iperf(host, h2, [
            '-u',
            '-b',
            '400K',
            '--pacing-timer',
            '20000',
            '-l',
            '1000',
            '-t',
            String(seconds),
          ]),
        ),
      );
      let announcements = 0;
      for (let left = seconds - 10; left > 0; left -= 20, announcements++) {
        await sleep(10_000);
        await h2.run(['arping', '-U', '-c', '1', '-I', 'eth0', h2.ip]);
        await sleep(9000);
      }
      const reports = await Promise.all(flows.map((flow) => flow.report()));
      await sleep(1500);
      const seen = await Promise.all(ways.map((way) => way.stop()));
      const from = (frames: Buffer[], ip: string) =>
        frames.filter((frame) => formatIpv4(frame.readUInt32BE(IPV4_SOURCE_OFFSET)) === ip).length;
      bench.table(
        `Packets to h2 on each way, over ${seconds} s`,
        sources.map(({ name, ip }, i) => ({
          source: name,
          ...Object.fromEntries(Object.keys(CAMPUS_WAYS).map((way, k) => [way, from(seen[k]!, ip)])),
          lost: reports[i]!.end.sum_received.lost_packets,
        })),
      );
      bench.note(`Open vSwitch's receive sockets overflowed by ${await overflows(lab)} frames.`);
      const asked = (await revalidations.stop()).length;
      bench.note(
        `h2 announced itself ${announcements} times, the sources revalidated a magnet ${asked} times, and the bridges aged entries after 10 s.`,
      );
    });
  });
}

export async function congestion(bench: Bench): Promise<void> {
  await (
    await Deployment.campus(campusLab(), hybridSlice())
  ).during(async (campus) => {
    const { lab } = campus;
    const sources = [lab.host('h3'), lab.host('h1')];
    for (const host of sources) await host.reaches(lab.host('h2'));
    await besideGuest(bench, lab, async () => {
      const flows = await Promise.all(sources.map((host) => iperf(host, lab.host('h2'), ['-t', '20'])));
      await sleep(10_000);
      await campus.put('flow2', THROUGH_REGION);
      const reports = await Promise.all(flows.map((flow) => flow.report()));
      const rate = (i: number, from: number, to: number) =>
        mean(reports[i]!.intervals.slice(from, to).map(({ sum }) => sum.bits_per_second / 1e6));
      bench.table(
        'Two TCP flows on links of 10 Mbit/s; the second is moved after 10 s',
        sources.map(({ name }, i) => ({
          flow: `${name} to h2`,
          'before, Mbit/s': rate(i, 1, 9),
          'after, Mbit/s': rate(i, 11, 19),
        })),
      );
    });
  });
}

export async function failure(bench: Bench): Promise<void> {
  // Two more hosts, at the ends of the link that fails, have only the spanning tree to rely on.
  const spec = campusLab();
  Object.assign(spec.hosts!, { p1: '10.0.0.101/24', p2: '10.0.0.102/24' });
  spec.links!.push(['p1', 'le2'], ['p2', 'le4']);
  await (
    await Deployment.campus(spec, hybridSlice())
  ).during(async (campus) => {
    const { lab } = campus;
    const link = lab.link('le2', 'le4');
    await campus.put('p', THROUGH_REGION);
    await besideGuest(bench, lab, async () => {
      const rows = [];
      for (const [kind, fail, mend] of [
        ['cable pulled', 'down', 'up'],
        ['silent cut', 'cut', 'mend'],
      ] as const) {
        const trials = [];
        for (let trial = 0; trial < (bench.quick ? 1 : 2); trial++) {
          await campus.becomes('p', 'active');
          // A Linux bridge can keep a stale address for minutes after the tree changes. A new ARP exchange ends it.
          for (const host of ['p1', 'p2']) await lab.host(host).run(['ip', 'neigh', 'flush', 'all']);
          const pingers = [
            new Pinger(lab.host('h1'), lab.host('h2')),
            new Pinger(lab.host('p1'), lab.host('p2')),
          ];
          await Promise.all(pingers.map((pinger) => pinger.answered()));
          const start = performance.now();
          await link[fail]();
          await campus.becomes('p', 'tree');
          await campus.becomes('p', 'active');
          const back = performance.now() - start;
          const [steered, plain] = await Promise.all(
            pingers.map(async (pinger) => (await pinger.stop()).silenceMs),
          );
          trials.push({ steered: steered!, plain: plain!, back });
          bench.progress(
            `${kind}: silent for ${steered} ms, STP alone ${plain} ms, back after ${Math.round(back)} ms`,
          );
          await link[mend]();
          // A cable that returns starts out blocked; a link that was only silent takes over at the next BPDU.
          await (mend === 'up' ? campus.becomes('p', 'tree') : sleep(3000));
          await lab.converged();
        }
        rows.push({
          failure: kind,
          trials: trials.length,
          'path silent, median ms': median(trials.map(({ steered }) => steered)),
          'worst ms': Math.max(...trials.map(({ steered }) => steered)),
          'STP alone, median ms': median(trials.map(({ plain }) => plain)),
          'back on the path, median ms': median(trials.map(({ back }) => back)),
        });
      }
      bench.table('A failure between two legacy switches', rows);
    });
  });
}

/** Throughput and round trips, beside the byte relay and any other proxy. */
import { OF10, OF13 } from '@flowprism/openflow';
import type { Bench } from '../harness/index.ts';
import { ceiling, FLAT_10, FLAT_13, others, PIPELINE } from '../rig/subjects.ts';
import type { Subject } from '../rig/subjects.ts';
import { interleave, withRigs } from './rig.ts';
import type { Workload } from './rig.ts';

function subjects(bench: Bench): Subject[] {
  const [in10, in13] = ([OF10, OF13] as const).map((version) => [
    ceiling('direct', version),
    ceiling('relay', version),
  ]);
  return [...in10!, ...others(bench), FLAT_10, ...in13!, FLAT_13, PIPELINE];
}

/** Each figure as a multiple of the relay's of the same version. */
function overRelay(all: readonly Subject[], figures: readonly number[]): number[] {
  const relayOf = ({ version }: Subject) =>
    all.findIndex((each) => each.kind === 'relay' && each.version === version);
  return all.map((subject, index) => figures[index]! / figures[relayOf(subject)]!);
}

export async function throughput(bench: Bench): Promise<void> {
  const all = subjects(bench);
  for (const switches of [1, 16]) {
    const cases = all.map((subject) => [subject, { switches }] as const);
    const rates = await withRigs(bench, cases, (rigs) =>
      interleave(bench, rigs, (rig, ms) => rig.throughput(ms)),
    );
    const ratios = overRelay(all, rates);
    const peers = all.flatMap((subject, index) =>
      subject.kind === 'other' ? [[subject.name, rates[index]!] as const] : [],
    );
    bench.table(
      `Throughput, ${switches} switch${switches > 1 ? 'es' : ''}`,
      all.map(({ name }, index) => ({
        Between: name,
        'Responses/s': rates[index],
        'x relay': ratios[index],
        ...Object.fromEntries(peers.map(([peer, rate]) => [`x ${peer}`, rates[index]! / rate])),
      })),
    );
  }
}

export async function latency(bench: Bench): Promise<void> {
  const all = subjects(bench);
  const [flows, stats] = await withRigs(
    bench,
    all.map((subject) => [subject]),
    async (rigs) => [
      await interleave(bench, rigs, (rig, ms) => rig.roundTrip(ms)),
      await interleave(bench, rigs, (rig, ms) => rig.statsRoundTrip(ms)),
    ],
  );
  const [flowRatios, statsRatios] = [overRelay(all, flows!), overRelay(all, stats!)];
  bench.table(
    'Round trips, one message in flight',
    all.map(({ name }, index) => ({
      Between: name,
      'Flow set-up, µs': flows![index],
      'x relay': flowRatios[index],
      'Port stats, µs': stats![index],
      'x relay ': statsRatios[index],
    })),
  );
}

/** Throughput under each workload, as a share of the first. The largest goes last. */
export async function scale(bench: Bench, workloads: Record<string, Workload>): Promise<void> {
  const rows = Object.keys(workloads).map((name): Record<string, string | number> => ({ Workload: name }));
  for (const subject of [FLAT_10, FLAT_13, PIPELINE]) {
    // On flat, a 1.3 guest's table-miss rule takes an entry for each flowspace rule, and a rule may have 65,536.
    const fits = ({ rules = 1 }: Workload) => subject !== FLAT_13 || rules <= 65_536;
    const cases = Object.values(workloads)
      .filter(fits)
      .map((workload) => [subject, workload] as const);
    const rates = await withRigs(bench, cases, (rigs) =>
      interleave(bench, rigs, (rig, ms) => rig.throughput(ms)),
    );
    const name = subject.name.replace('flowprism ', '');
    rates.forEach((rate, index) =>
      Object.assign(rows[index]!, { [`${name}, /s`]: rate, [`${name}, x`]: rate / rates[0]! }),
    );
  }
  bench.table('Throughput as the work grows', rows);
}

import { type Bench, median } from '../harness/index.ts';
import { LINK_BITS, type Reservations, shareLink } from './bandwidth.ts';
import { churn } from './churn.ts';
import { disturb } from './restarts.ts';
import { label, type Setup, SETUPS } from './scene.ts';
import { type Flood, FLOOD_PACKETS_PER_SECOND, loadSwitch } from './switch-load.ts';

export const about =
  'What one slice, a crash or a reload can do to another slice. Parts: bandwidth, requests, new-flows, restarts, churn.';

const LIMIT = 200;
const [PIPELINE] = SETUPS;

async function bandwidth(bench: Bench): Promise<void> {
  const split = { red: { min: '70%' }, blue: { min: '30%' } };
  const cases: [string, Setup, Reservations][] = [
    ['none', PIPELINE, {}],
    ...SETUPS.map((setup): [string, Setup, Reservations] => ['min 70% and 30%', setup, split]),
    ['UDP max 10Mbit', PIPELINE, { blue: { max: '10Mbit' } }],
  ];
  const rows = [];
  for (const [name, setup, reservations] of cases) {
    const { tcp, udp } = await shareLink(bench.flowprism, setup, reservations, bench.quick ? 2 : 15);
    rows.push({ Limits: name, Switch: label(setup), 'TCP, % of link': tcp, 'UDP, % of link': udp });
  }
  bench.table(`TCP against a UDP flood, on a link of ${LINK_BITS / 1e6} Mbit/s`, rows);
}

async function load(bench: Bench, flood: Flood, title: string): Promise<void> {
  const cases = [...SETUPS.map((setup) => [setup, LIMIT] as const), [PIPELINE, undefined] as const];
  const rows = [];
  for (const [setup, limit] of cases) {
    const result = await loadSwitch(bench.flowprism, setup, flood, limit, bench.quick || !limit ? 3 : 10);
    rows.push({
      Switch: label(setup),
      Limit: limit ?? 'none',
      'Switch sees, /s': result.seenPerSecond,
      'Switch CPU, %': result.switchCpuPercent,
      'p99 quiet, ms': result.quietP99Ms,
      'p99 flooded, ms': result.floodedP99Ms,
      Ratio: result.floodedP99Ms / result.quietP99Ms,
      'Set-ups failed': `${result.failedSetups} of ${result.setups}`,
    });
  }
  bench.table(title, rows);
}

async function restarts(bench: Bench): Promise<void> {
  const [crashes, reloads] = bench.quick ? [2, 4] : [20, 100];
  const rows = [];
  for (const setup of SETUPS) {
    const result = await disturb(bench.flowprism, setup, crashes, reloads);
    rows.push({
      Switch: label(setup),
      'Packets lost': `${result.lost} of ${result.sent}`,
      'Wrong tables': `${result.wrongTables} of ${result.readBacks}`,
      Reinstalled: result.reinstalled,
      'Recovery, median ms': median(result.recoveriesMs),
      'Reload, median ms': median(result.reloadsMs),
      'Reload, worst ms': Math.max(...result.reloadsMs),
    });
  }
  bench.table(`${crashes} cycles of kill -9 and restart, then ${reloads} reloads, under traffic`, rows);
}

async function memory(bench: Bench): Promise<void> {
  const results = await Promise.all(
    SETUPS.map((setup) => churn(bench.flowprism, setup, bench.quick ? 20 : 600)),
  );
  const megabytes = (bytes: number) => (bytes / 1e6).toFixed(1);
  bench.table(
    'Megabytes under churn: live after a collection / resident',
    results[0]!.samples.map(({ seconds }, step) => ({
      Seconds: Math.round(seconds),
      ...Object.fromEntries(
        results.map(({ samples }, n) => [
          label(SETUPS[n]!),
          `${megabytes(samples[step]!.liveBytes)} / ${megabytes(samples[step]!.residentBytes)}`,
        ]),
      ),
    })),
  );
  bench.table(
    'The work done',
    results.map(({ counts }, n) => ({ Switch: label(SETUPS[n]!), ...counts })),
  );
}

export default function isolation(bench: Bench): Promise<void> {
  return bench.parts({
    bandwidth: () => bandwidth(bench),
    requests: () => load(bench, 'requests', "Blue floods port-stats requests; red's flow set-up time"),
    'new-flows': () =>
      load(
        bench,
        'new flows',
        `Blue's host floods ${FLOOD_PACKETS_PER_SECOND} new flows a second; red's flow set-up time`,
      ),
    restarts: () => restarts(bench),
    churn: () => memory(bench),
  });
}

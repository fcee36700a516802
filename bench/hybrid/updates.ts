/** Magneto's table 1 and figure 9: whether a path update holds under traffic, and how long it takes. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { LabSpec } from '@flowprism/lab';
import { Deployment, hybridSlice } from '../../examples/hybrid/deployment.ts';
import { median, percentile } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';
import { iperf, Meter } from './instruments.ts';

const PAPER_BASELINE = new Map([
  [0.1, 94],
  [1, 80],
  [10, 59],
  [100, 0],
]);
const SEGMENT_BYTES = 1000;
const DEADLINE_MS = 5000;
const BASELINE_MS = 90_000;
const PAIR = { from: '10.0.0.1', to: '10.0.0.2' };

/** h1, a line of bridges, h2. Switch n touches bridges n - 1 and n, so one switch makes the paper's figure 3. */
function ladder(switches: number): LabSpec {
  const rungs = Array.from({ length: switches }, (_, i) => i + 1);
  return {
    switches: Object.fromEntries(rungs.map((n) => [`s${n}`, null])),
    bridges: Object.fromEntries(
      [0, ...rungs].map((n) => [`b${n}`, n === Math.floor(switches / 2) ? { priority: 4096 } : null]),
    ),
    hosts: { h1: null, h2: null },
    links: [
      ['h1', 'b0'],
      ['h2', `b${switches}`],
      ...rungs.flatMap((n): [string, string][] => [
        [`b${n - 1}`, `b${n}`],
        [`s${n}:1`, `b${n - 1}`],
        [`s${n}:2`, `b${n}`],
      ]),
    ],
  };
}

/** True if, starting within the deadline, `used` alone carries data for a whole window. */
async function settlesOn(used: Meter, unused: Meter, windowMs: number, deadlineMs: number): Promise<boolean> {
  const start = performance.now();
  let clean = { since: start, used: used.read() };
  for (let last = unused.read(); clean.since - start < deadlineMs; await sleep(10)) {
    const [now, stray] = [performance.now(), unused.read()];
    if (stray > last) clean = { since: now, used: used.read() };
    last = stray;
    if (now - clean.since < windowMs) continue;
    if (used.read() > clean.used) return true;
    clean = { since: now, used: used.read() };
  }
  return false;
}

/** Each rate has a network of its own, and all run at once. The baseline stops early, as each failure takes 5 s. */
export async function updates(bench: Bench, method: 'magnet' | 'native'): Promise<void> {
  const trials = bench.quick ? 5 : 100;
  const atRate = async (deployment: Deployment, rate: number, paper: number) => {
    const { lab } = deployment;
    const [tree, detour] = await Promise.all([Meter.at(lab, 'b0', 'b1'), Meter.at(lab, 's1', 'b1')]);
    await lab.host('h1').reaches(lab.host('h2'));
    await deployment.put('warm', { ...PAIR, via: [1], standby: true });
    await deployment.becomes('warm', 'standby');
    await deployment.remove('warm');
    await iperf(lab.host('h1'), lab.host('h2'), [
      '-b',
      `${rate}M`,
      '-l',
      String(SEGMENT_BYTES),
      '-N',
      '-t',
      '3600',
    ]);
    const gapMs = (SEGMENT_BYTES * 8) / (rate * 1000);
    const stopAt = method === 'native' ? performance.now() + BASELINE_MS : Infinity;
    const row = { 'Mbit/s': rate, updates: 0, held: 0, "paper's baseline, %": paper };
    for (; row.updates < trials && performance.now() < stopAt; row.updates++) {
      if (!(await settlesOn(tree, detour, Math.max(50, 2 * gapMs), 60_000)))
        throw new Error('the traffic did not return to the tree');
      await deployment.put('p', { ...PAIR, via: [1], method });
      if (await settlesOn(detour, tree, Math.max(250, 5 * gapMs), DEADLINE_MS)) row.held++;
      await deployment.remove('p');
    }
    return row;
  };
  const rows = await Promise.all(
    [...PAPER_BASELINE].map(async ([rate, paper]) =>
      (await Deployment.start(ladder(1))).during((deployment) => atRate(deployment, rate, paper)),
    ),
  );
  bench.table(`Path updates under TCP traffic, method: ${method}`, rows);
}

export async function controlDelay(bench: Bench): Promise<void> {
  const rows = [];
  for (const subpaths of bench.quick ? [1, 2] : [1, 2, 3, 4, 5]) {
    const delays = await (
      await Deployment.start(ladder(subpaths), { hybrid: hybridSlice({ drain_ms: 100 }) })
    ).during(async (deployment) => {
      const { lab } = deployment;
      const path = {
        ...PAIR,
        via: Array.from({ length: subpaths }, (_, i) => ({ switch: i + 1, in: 1, out: 2 })),
      };
      const [tree, last] = await Promise.all([
        Meter.at(lab, 'b0', 'b1'),
        Meter.at(lab, `s${subpaths}`, `b${subpaths}`),
      ]);
      await lab.host('h1').reaches(lab.host('h2'));
      await deployment.put('p', path);
      await deployment.becomes('p', 'active');
      await iperf(lab.host('h1'), lab.host('h2'), [
        '-u',
        '-b',
        '10M',
        '-l',
        String(SEGMENT_BYTES),
        '-t',
        '3600',
      ]);
      const times = [];
      for (let trial = 0; trial < (bench.quick ? 3 : 15); trial++) {
        await deployment.remove('p');
        await settlesOn(tree, last, 50, DEADLINE_MS);
        // Past the drain time, so that no rule of the last trial is left.
        await sleep(250);
        const start = performance.now();
        const asked = deployment.put('p', path);
        for (let before = last.read(), now = before; now <= before; now = last.read()) {
          if (performance.now() - start > DEADLINE_MS) throw new Error('no packet took the new path');
          before = now;
          await sleep(1);
        }
        times.push(performance.now() - start);
        await asked;
      }
      return times;
    });
    rows.push({ subpaths, 'median, ms': median(delays), 'worst, ms': percentile(delays, 100) });
  }
  bench.table('From the REST request to the first packet at the end of the new path', rows);
}

/** Figure 6 of the FlowVisor paper: CPU load as each of four quantities grows while the others stand still. */
import { setTimeout as sleep } from 'node:timers/promises';
import { linePlot } from '@flowprism/hybrid';
import type { PlotPanel } from '@flowprism/hybrid';
import type { Bench, Row } from '../harness/index.ts';
import { FLAT_10, PIPELINE } from '../rig/subjects.ts';
import { withRigs } from './rig.ts';
import type { Rig } from './rig.ts';

/** The paper's synthetic workload. */
const BASE = { rate: 100, switches: 10, slices: 1, rules: 1_000 };
const SWEEPS: { vary: keyof typeof BASE; label: string; values: number[] }[] = [
  { vary: 'rate', label: 'New flows a second for each switch', values: [100, 1_000, 5_000, 10_000] },
  { vary: 'slices', label: 'Slices', values: [1, 10, 50, 100] },
  { vary: 'switches', label: 'Switches', values: [10, 30, 60, 100] },
  { vary: 'rules', label: 'Flowspace rules', values: [100, 1_000, 5_000, 10_000] },
];
const PACE_MS = 10;

export async function cpuLoad(bench: Bench): Promise<void> {
  const rows: Row[] = [];
  const panels: PlotPanel[] = [];
  for (const { vary, label, values } of SWEEPS) {
    const loads: number[][] = [];
    for (const value of values) {
      const workload = { ...BASE, [vary]: value };
      const cases = [FLAT_10, PIPELINE].map((subject) => [subject, workload] as const);
      const measure = (rig: Rig) => loadAt(rig, workload.rate, bench.quick ? 1_000 : 2_500);
      const [flat, pipeline] = await withRigs(bench, cases, (rigs) => Promise.all(rigs.map(measure)));
      loads.push([flat!, pipeline!]);
      rows.push({ Varied: label, Value: value, 'flat 1.0, %': flat, 'pipeline 1.3, %': pipeline });
    }
    const series = ['flat 1.0', 'pipeline 1.3'].map((name, column) => ({
      name,
      points: values.map((value, index) => [value, loads[index]![column]!] as const),
    }));
    panels.push({ x: { label }, y: { label: 'CPU, % of one core', max: 100 }, series });
  }
  bench.table('CPU load', rows);
  bench.file('cpu-load.svg', linePlot({ title: 'CPU load of flowprism', panels, columns: 2 }));
}

async function loadAt(rig: Rig, rate: number, ms: number): Promise<number> {
  await rig.throughput(700);
  await sleep(300);
  const [started, cpu] = [performance.now(), rig.cpu()];
  for (let sent = 0; performance.now() - started < ms; await sleep(PACE_MS)) {
    const due = Math.floor(((performance.now() - started) * rate) / 1000) - sent;
    for (const each of rig.switches) each.send(due);
    sent += due;
  }
  return (100 * (rig.cpu() - cpu)) / (performance.now() - started);
}

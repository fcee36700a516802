/** Fails the serving node again and again, with real Open vSwitch and etcd in namespaces. */
import { Drill } from '@flowprism/lab';
import type { DrillOutcome, Fault } from '@flowprism/lab';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';

export async function failover(bench: Bench, faults: readonly Fault[], runs: number): Promise<void> {
  const drill = new Drill();
  const rows: Row[] = [];
  try {
    await drill.start(bench.flowprism);
    for (const fault of faults) {
      const outcomes: DrillOutcome[] = [];
      const refusedBefore = drill.campus.refusedFlowMods;
      for (let run = 0; run < (bench.quick ? 3 : runs); run++) {
        outcomes.push(await drill.run(fault, 1 + (run % 3)));
        bench.progress(`${fault}, run ${run + 1}: ${Math.round(outcomes.at(-1)!.controlMs)} ms`);
      }
      const seconds = outcomes.map(({ controlMs }) => controlMs / 1000);
      const total = (field: keyof DrillOutcome) =>
        outcomes.reduce((sum, each) => sum + Number(each[field]), 0);
      rows.push({
        Fault: fault,
        Runs: outcomes.length,
        'Median, s': median(seconds),
        'Worst, s': Math.max(...seconds),
        Pings: total('pings'),
        Lost: total('lost'),
        'Entries disturbed': total('disturbed'),
        'Runs read back': total('readBack'),
        'Stale writes': total('staleWrites'),
        'Refused by the switch': drill.campus.refusedFlowMods - refusedBefore,
        Applied: total('staleApplied'),
      });
    }
  } finally {
    await drill.stop();
  }
  bench.table('From the fault until the guest has control again', rows);
}

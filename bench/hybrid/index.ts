import type { Bench } from '../harness/index.ts';
import { congestion, failure, hold } from './campus.ts';
import { consistency, entries, switchOver } from './labels.ts';
import { controlDelay, updates } from './updates.ts';

export const about =
  'The hybrid slice on Linux bridges and Open vSwitch: the experiments of Magneto and shadow MACs.';

export default async function (bench: Bench): Promise<void> {
  await bench.parts({
    magnet: () => updates(bench, 'magnet'),
    native: () => updates(bench, 'native'),
    delay: () => controlDelay(bench),
    hold: () => hold(bench),
    congestion: () => congestion(bench),
    failure: () => failure(bench),
    labels: () => consistency(bench, 'labels'),
    'labels-uncached': () => consistency(bench, 'labels', false),
    stepwise: () => consistency(bench, 'hop by hop'),
    switchover: () => switchOver(bench),
    entries: () => entries(bench),
  });
}

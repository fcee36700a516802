import type { Bench } from '../harness/index.ts';
import { fatTree, networksIn } from '../planner/networks.ts';
import { compareRouters } from './routing.ts';

export const about = 'Fitness ratios of the QoS path searches. Argument: a folder of GraphML files.';

export default async function (bench: Bench): Promise<void> {
  compareRouters(bench, [fatTree(), ...networksIn(bench.args[0])]);
}

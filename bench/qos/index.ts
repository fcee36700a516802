import type { Bench } from '../harness/index.ts';
import { fatTree, networksIn } from '../planner/networks.ts';
import { compareDeployments } from './deployment.ts';
import { reroute } from './reroute.ts';
import { compareRouters } from './routing.ts';

export const about =
  'QoS routing. Parts: routing (--topologies=FOLDER adds its GraphML files), reroute, deployment.';

export default async function (bench: Bench): Promise<void> {
  const folder = bench.args.find((arg) => arg.startsWith('--topologies='))?.slice('--topologies='.length);
  await bench.parts({
    routing: () => compareRouters(bench, [fatTree(), ...networksIn(folder)]),
    reroute: () => reroute(bench),
    deployment: () => compareDeployments(bench),
  });
}

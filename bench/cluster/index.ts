import type { Bench } from '../harness/index.ts';
import { messageCost, switchCost } from './cost.ts';
import { failover } from './failover.ts';
import { spread } from './spread.ts';

export default function cluster(bench: Bench): Promise<void> {
  return bench.parts({
    failover: () => failover(bench, ['kill', 'pause', 'cut off from everything'], 20),
    'partial-cuts': () => failover(bench, ['cut off from etcd', 'cut off from switches'], 9),
    spread: () => spread(bench),
    'switch-cost': () => switchCost(bench),
    'message-cost': () => messageCost(bench),
  });
}

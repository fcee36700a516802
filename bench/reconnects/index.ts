import { availableParallelism } from 'node:os';
import type { Bench } from '../harness/index.ts';
import { storm } from './storm.ts';

export const about =
  'Open vSwitch bridges that hold rules reconnect all at once, again and again, while busy loops overload every core. --loops=N sets how many (default: two a core).';

export default async function reconnects(bench: Bench): Promise<void> {
  const size = bench.quick ? { switches: 20, rounds: 4 } : { switches: 200, rounds: 20 };
  const asked = bench.args.find((arg) => arg.startsWith('--loops='))?.split('=')[1];
  if (!/^\d{1,3}$/.test(asked ?? '0')) throw new Error('--loops takes a number from 0 to 999');
  const burners = Number(asked ?? 2 * availableParallelism());
  const { seconds, entries, faults } = await storm({
    ...size,
    burners,
    program: bench.flowprism,
    progress: (text) => bench.progress(text),
  });
  bench.table('Reconnects on an overloaded machine', [
    {
      ...size,
      'busy loops': burners,
      entries,
      'slowest round, s': Math.max(...seconds),
      faults: faults.length,
    },
  ]);
  if (faults.length > 0) throw new Error(faults.slice(0, 20).join('\n'));
}

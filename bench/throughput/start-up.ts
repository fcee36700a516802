/** How soon a large policy is in force. */
import { ProxyProcess } from '@flowprism/lab';
import type { Bench, Row } from '../harness/index.ts';
import { median } from '../harness/index.ts';
import { mixedPrefixes, ruleLine } from '../rig/traffic.ts';

export async function startUp(bench: Bench): Promise<void> {
  const rows: Row[] = [];
  for (const rules of bench.quick ? [1, 10_000] : [1, 1_000, 10_000, 100_000]) {
    const slices = { big: `flowspace:\n${mixedPrefixes(rules).map(ruleLine).join('')}` };
    const times: number[] = [];
    for (let round = 0; round < 3; round++) {
      const proxy = new ProxyProcess({ program: bench.flowprism, slices });
      const started = Date.now();
      await proxy.start();
      times.push(Date.parse(String((await proxy.logged(/"ready"/)).time)) - started);
      await proxy.stop();
    }
    rows.push({ Rules: rules, 'From launch to ready, ms': median(times) });
  }
  bench.table('Start-up', rows);
}

/** How soon a large policy is in force, and how little one edit of it costs. */
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually, ProxyProcess } from '@flowprism/lab';
import type { Bench, Row } from '../harness/index.ts';
import { median } from '../harness/index.ts';
import { FLAT_10, PIPELINE } from '../rig/subjects.ts';
import { withRigs } from './rig.ts';
import type { Rig } from './rig.ts';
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

/**
 * The proxy has one thread, so the longest wait of a flow set-up during a reload is both the time that the
 * reload takes and what it costs the other slices. A full load is a file with no rule in common with the last.
 */
export async function optIn(bench: Bench): Promise<void> {
  const rows: Row[] = [];
  for (const subject of [FLAT_10, PIPELINE]) {
    const row = await withRigs(bench, [[subject]], async ([rig]) => {
      const file = (rules: number) =>
        `priority: 1\nflowspace:\n${mixedPrefixes(rules).map(ruleLine).join('')}`;
      const full: number[] = [];
      for (const rules of [10_002, 10_001, 10_000]) full.push(await longestWait(rig!, file(rules)));
      const edits: number[] = [];
      let text = file(10_000);
      for (let user = 1; user <= 9; user++) {
        text += ruleLine({ field: 'ipv4_src', address: 0x0a000000 + user, length: 32 });
        edits.push(await longestWait(rig!, text));
      }
      const [whole, one] = [median(full), median(edits)];
      return { 'Full load, ms': whole, 'One opt-in, ms': one, Ratio: one / whole };
    });
    rows.push({ Subject: subject.name, ...row });
  }
  bench.table("Reloading a slice of 10,000 rules: the longest wait of another slice's flow set-up", rows);
}

async function longestWait(rig: Rig, text: string): Promise<number> {
  const proxy = rig.proxy!;
  const [socket] = rig.responder.sockets;
  const reloads = () => proxy.logs.filter(({ msg }) => msg === 'policy reloaded').length;
  const before = reloads();
  let [longest, last] = [0, performance.now()];
  const heard = () => {
    longest = Math.max(longest, performance.now() - last);
    last = performance.now();
  };
  proxy.writeSlice('big', text);
  socket!.on('data', heard);
  const pace = setInterval(() => rig.switches[0]!.send(1), 1);
  last = performance.now();
  await eventually('the reload', () => reloads() > before, { timeoutMs: 120_000 });
  await sleep(100);
  clearInterval(pace);
  socket!.off('data', heard);
  return longest;
}

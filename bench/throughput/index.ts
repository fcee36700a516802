import type { Bench } from '../harness/index.ts';
import { cpuLoad } from './cpu.ts';
import { entries, memory } from './footprint.ts';
import { startUp } from './start-up.ts';
import { latency, scale, throughput } from './speed.ts';

export const about = 'Packet-ins up and flow-mods down, beside a bare byte relay and any other proxy.';

export default async function (bench: Bench): Promise<void> {
  await bench.parts({
    throughput: () => throughput(bench),
    latency: () => latency(bench),
    rules: () =>
      scale(bench, {
        '1 rule': {},
        '1,000 rules': { rules: 1_000 },
        '10,000 rules': { rules: 10_000 },
        '10,000 rules, the last one hit': { rules: 10_000, lastRule: true },
        ...(!bench.quick && { '100,000 rules': { rules: 100_000 } }),
      }),
    network: () =>
      scale(bench, {
        '1 slice, 1 switch': {},
        '10 slices': { slices: 10 },
        '100 slices': { slices: 100 },
        '100 switches': { switches: 100 },
        '1,000 switches': { switches: 1_000 },
      }),
    memory: () => memory(bench),
    entries: () => entries(bench),
    start: () => startUp(bench),
    cpu: () => cpuLoad(bench),
  });
}

import { DummyOvs, eventually, Peer, ProxyProcess } from '@flowprism/lab';
import { flowMod, Match, output } from '@flowprism/openflow';
import { cpuSeconds } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';

export const about =
  'What an audit of a full Open vSwitch table costs the proxy, and how long a foreign flow lasts.';

const AUDITS = 2;
const BATCH = 1_000;
const PATIENCE = { timeoutMs: 300_000, intervalMs: 1_000 };

export default async function audit(bench: Bench): Promise<void> {
  const rules = bench.quick ? BATCH : 40 * BATCH;
  const rows = [await measure(bench, 'pipeline', rules), await measure(bench, 'flat', rules)];
  bench.table('Audits of one switch', rows);
}

async function measure(bench: Bench, strategy: 'pipeline' | 'flat', rules: number): Promise<Row> {
  const ovs = await DummyOvs.start();
  const slices = { all: { flowspace: [{ allow: 'all' }] } };
  const proxy = new ProxyProcess({ program: bench.flowprism, slices, strategy });
  try {
    await proxy.start();
    const bridge = await ovs.addSwitch('s1', { controllers: [proxy.target] });
    const guest = await Peer.connect(await proxy.serving('all', 1));
    for (let first = 0; first < rules; first += BATCH) {
      const mods = Array.from({ length: BATCH }, (_, i) =>
        flowMod({
          match: Match.ALL.with('eth_dst', first + i),
          instructions: { apply: [output(1 + (i % 4), 0)] },
        }),
      );
      if ((await guest.apply(...mods)).length > 0) throw new Error('a rule was refused');
    }
    guest.close();
    const read = async (name: string) => (await proxy.metric(`flowprism_switch_${name}_total`)) ?? 0;
    const reaches = (name: string, count: number) =>
      eventually(`${count} ${name}`, async () => (await read(name)) >= count, PATIENCE);

    const start = (await read('audits')) + 1;
    await reaches('audits', start);
    const before = cpuSeconds(proxy.daemon.pid);
    await reaches('audits', start + AUDITS);
    const cpu = (cpuSeconds(proxy.daemon.pid) - before) / AUDITS;

    // Just after an audit is the worst moment.
    const planted = performance.now();
    await bridge.ofctl('add-flow', 'priority=65000,in_port=1,actions=2');
    await eventually('its removal', () => proxy.output.includes('removing flows'), { timeoutMs: 300_000 });
    const lasted = (performance.now() - planted) / 1000;
    return { strategy, rules, 'CPU for each audit, s': cpu, 'foreign flow lasted, s': lasted };
  } finally {
    await Promise.all([proxy.stop(), ovs.stop()]);
  }
}

/** A large table, from the router to the proxy and on into a hybrid slice. */
import { eventually, Lab, ProxyProcess, startAgent } from '@flowprism/lab';
import { residentBytes } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';

const MB = 1e6;

const peakBytes = (pid: number) => residentBytes(pid, 'VmHWM');

async function syncOnce(bench: Bench, routes: number, source: 'kernel' | 'fpm') {
  const program = bench.flowprism;
  const slices = { network: { controller: 'hybrid', flowspace: [{ allow: 'all' }] } };
  const proxy = await new ProxyProcess({ program, slices }).start();
  const lab = await Lab.up({
    routers: { r1: { ospf: source === 'fpm' } },
    hosts: { h1: '10.0.1.10/24' },
    links: [{ between: ['h1', 'r1'], addresses: { r1: '10.0.1.1/24' } }],
  });
  try {
    const known = async () => {
      const response = await proxy.api('/api/v1/routers?slice=network');
      const [router] = (await response.json()) as { routes: number; source: string }[];
      return router?.source === source ? router.routes : 0;
    };
    const reaches = (count: number) =>
      eventually(`${count} routes`, async () => (await known()) >= count, {
        timeoutMs: 120_000,
        intervalMs: 20,
      });
    const lines = Array.from(
      { length: routes },
      (_, n) => `route add ${20 + (n >> 16)}.${(n >> 8) & 255}.${n & 255}.0/24 via 10.0.1.10`,
    );
    const load = () => lab.host('r1').batch('ip', lines);
    if (source === 'kernel') await load();
    let start = performance.now();
    const agent = await startAgent(lab, 'r1', { program, proxy: proxy.target });
    if (source === 'fpm') {
      await reaches(1);
      start = performance.now();
      await load();
    }
    await reaches(routes + 1);
    const ms = performance.now() - start;
    const wire = (await proxy.metric('flowprism_router_status_bytes_total')) ?? NaN;
    return { ms, wire, agent: peakBytes(agent.pid), proxy: peakBytes(proxy.daemon.pid) };
  } finally {
    await lab.down();
    await proxy.stop();
  }
}

export async function largeTables(bench: Bench): Promise<void> {
  const rows: Row[] = [];
  for (const source of ['kernel', 'fpm'] as const) {
    const empty = await syncOnce(bench, 0, source);
    for (const routes of bench.quick ? [10_000] : [25_000, 50_000, 100_000]) {
      bench.progress(`${routes} routes from ${source}`);
      const { ms, wire, agent, proxy } = await syncOnce(bench, routes, source);
      rows.push({
        Source: source,
        Routes: routes,
        Seconds: (ms - empty.ms) / 1000,
        'µs a route': (1000 * (ms - empty.ms)) / routes,
        'Bytes a route': (wire - empty.wire) / routes,
        'Agent MB': (agent - empty.agent) / MB,
        'Proxy MB': (proxy - empty.proxy) / MB,
      });
    }
  }
  bench.table(
    'Until a hybrid slice has the whole table: time and peak memory, beyond those of an empty table',
    rows,
  );
}

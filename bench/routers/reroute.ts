/** What a link failure does: how soon subscribers hear, and how many true packets source validation drops. */
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import type { RouterRing } from '@flowprism/lab';
import { median } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';

const GRACE_MS = 1000;

function routesVia(ring: RouterRing, expected: string, from = '10.0.1.10', to = '10.0.2.10') {
  return eventually(`the path ${expected}`, async () => {
    const { status, hops } = await ring.call<{ status: string; hops: { router: string }[] }>(
      `/path?from=${from}&to=${to}`,
    );
    return status === 'delivered' && hops.map((hop) => hop.router).join() === expected;
  });
}

async function mend(ring: RouterRing): Promise<void> {
  await ring.lab.link('r1', 'r2').up();
  await routesVia(ring, 'r1,r2');
  await routesVia(ring, 'r2,r1', '10.0.2.10', '10.0.1.10');
}

export async function paths(bench: Bench, ring: RouterRing): Promise<void> {
  const { lab } = ring;
  const link = lab.link('r1', 'r2');
  const compare = async (Network: string, without: string[]) => {
    // OSPFv3 follows a little later than the path that was waited for.
    await sleep(5000);
    const { pairs, disagreements } = await ring.comparePaths(without);
    disagreements.forEach((line) => bench.note(line));
    return { Network, Pairs: pairs, Equal: pairs - disagreements.length };
  };
  const rows = [await compare('Whole', [])];
  await link.down();
  await routesVia(ring, 'r1,r4,r3,r2');
  rows.push(await compare('Link r1-r2 down', ['r1', 'r2']));
  bench.table('Computed paths against traceroute, IPv4 and IPv6', rows);

  const heard = await ring.listen();
  await ring.call('/subscriptions', 'POST', { kind: 'path', from: '10.0.1.10', to: '10.0.2.10' });
  const monitor = lab.host('r1').spawn(['ip', '-4', '-tshort', 'monitor', 'route'], { env: { TZ: 'UTC' } });
  const delays: number[] = [];
  for (let trial = 0; trial < (bench.quick ? 3 : 10); trial++) {
    await mend(ring);
    await sleep(1000);
    heard.length = 0;
    monitor.stdout = '';
    await link.down();
    const changed = await monitor.until('the new route', () =>
      /^\[(\S+)\] 10\.0\.2\.0\/24 .*via 10\.4\.1\.4/m.exec(monitor.stdout),
    );
    const news = await eventually('the event', () =>
      heard.find(({ event }) => JSON.stringify(event).includes('"gateway":"10.4.1.4"')),
    );
    delays.push(news.at - Date.parse(`${changed[1]}Z`));
  }
  bench.table("From the new route in r1's kernel to the subscriber's WebSocket", [
    { 'Link failures': delays.length, 'Median ms': median(delays), 'Worst ms': Math.max(...delays) },
  ]);
}

export async function validation(bench: Bench, ring: RouterRing): Promise<void> {
  const { lab, proxy } = ring;
  const h1 = lab.host('h1');
  const report = () =>
    ring.call<{ filters: number; waiting: number; spoofed: { packets: number }[] }>('/validation');
  const spoofed = async () => (await report()).spoofed.reduce((sum, { packets }) => sum + packets, 0);
  const rows = [];
  for (const on of [false, true]) {
    const routers = on ? { source_validation: { mode: 'drop', grace_ms: GRACE_MS } } : {};
    proxy.writeSlice('network', { controller: 'hybrid', flowspace: [{ allow: 'all' }], hybrid: { routers } });
    if (on) await eventually('the filters', async () => (await report()).filters > 0);
    const [lost, dropped] = [[] as number[], [] as number[]];
    for (let trial = 0; trial < (bench.quick ? 2 : 5); trial++) {
      await mend(ring);
      // The permits of the last detour must have lapsed.
      await sleep(GRACE_MS + 1000);
      const before = await spoofed();
      const [answered] = await Promise.all([
        ring.stream('h1', 'h2', 2000),
        sleep(500).then(() => lab.link('r1', 'r2').down()),
      ]);
      lost.push(2000 - answered);
      dropped.push((await spoofed()) - before);
    }
    rows.push({
      'Source validation': on ? 'drop' : 'off',
      Failures: lost.length,
      'Lost, median': median(lost),
      'False drops, median': median(dropped),
      'False drops, worst': Math.max(...dropped),
    });
  }
  bench.table('A stream of 1,000 packets a second from h1 to h2, while link r1-r2 fails', rows);
  await h1.run(['ip', 'address', 'add', '10.0.4.66/32', 'dev', 'eth0']);
  const before = await spoofed();
  const arrived = await ring.stream('h1', 'h2', 1000, '10.0.4.66');
  bench.table("Packets from h1 with a source in h4's subnet", [
    { Sent: 1000, Arrived: arrived, Counted: (await spoofed()) - before },
  ]);
}

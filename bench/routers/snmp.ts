/** The paper's figures 5 and 6: pushing routes against polling them from net-snmp's agent. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import type { Daemon, Host, RouterRing } from '@flowprism/lab';
import { median } from '../harness/index.ts';
import type { Bench } from '../harness/index.ts';

/** inetCidrRouteIfIndex. Its index holds the prefix and the next hop, so this one column is all a poller needs. */
const ROUTE_COLUMN = '.1.3.6.1.2.1.4.24.7.1.7';
/** nsCacheTimeout of inetCidrRouteTable. */
const CACHE_TIMEOUT = '.1.3.6.1.4.1.8072.1.5.3.1.2.1.3.6.1.2.1.4.24.7';
const STATIC_ROUTES = 100;
/** Shares no factor with the polling periods, so that changes fall on all their phases. */
const CHANGE_EVERY_MS = 4300;

const POLLERS = [
  { name: 'SNMP every 5 s, as installed', port: 16101, period: 5, cache: true },
  { name: 'SNMP every 5 s, cache off', port: 16102, period: 5, cache: false },
  { name: 'SNMP every 1 s, cache off', port: 16103, period: 1, cache: false },
];

async function startSnmpd(router: Host, port: number, cache: boolean): Promise<void> {
  const state = join(router.sandbox.dir, `snmp-${router.name}-${port}`);
  writeFileSync(`${state}.conf`, 'rwcommunity lab 127.0.0.1\n');
  const env = { SNMP_PERSISTENT_DIR: state, MIBS: '' };
  router.spawn(['snmpd', '-f', '-C', '-c', `${state}.conf`, '-Ln', `udp:127.0.0.1:${port}`], { env });
  const ask = (tool: string, ...args: string[]) =>
    router.run([tool, '-v2c', '-c', 'lab', `127.0.0.1:${port}`, ...args], { env });
  await eventually('snmpd', async () => (await ask('snmpget', CACHE_TIMEOUT)).includes('INTEGER'));
  if (!cache) await ask('snmpset', CACHE_TIMEOUT, 'i', '0');
}

/** Prints the time at which each walk ends, and the changed routes that it holds. */
function startPoller(router: Host, port: number, period: number, seconds: number): Daemon {
  const walk = `snmpbulkwalk -m '' -v2c -c lab -Cr25 -On 127.0.0.1:${port} ${ROUTE_COLUMN}`;
  const report = `found=$(${walk} | grep -o '[.]4[.]172[.]17[.][0-9]*' | xargs); echo "$(date +%s%3N) $found "`;
  const env = { SNMP_PERSISTENT_DIR: join(router.sandbox.dir, 'snmp-client') };
  return router.spawn(
    [
      'sh',
      '-c',
      `for n in $(seq ${Math.ceil(seconds / period)}); do sleep ${period} & ${report}; wait; done`,
    ],
    { env },
  );
}

/** Counts the IP packets of each method, both ways. All of them cross the router's loopback. */
async function startCounting(
  router: Host,
  agentPort: number,
): Promise<() => Promise<{ packets: number; bytes: number }[]>> {
  const ports = [`tcp ${agentPort}`, ...POLLERS.map(({ port }) => `udp ${port}`)].map((each) =>
    each.split(' '),
  );
  const counters = ports.map((_, n) => `counter m${n} {};`).join(' ');
  const rules = ports.flatMap(([protocol, port], n) =>
    ['sport', 'dport'].map((end) => `${protocol} ${end} ${port} counter name m${n};`),
  );
  await router.run([
    'nft',
    `table inet overhead { ${counters} chain count { type filter hook output priority 0; ${rules.join(' ')} }; }`,
  ]);
  return async () => {
    const listing = await router.run(['nft', 'list', 'counters', 'table', 'inet', 'overhead']);
    return [...listing.matchAll(/packets (\d+) bytes (\d+)/g)].map(([, packets, bytes]) => ({
      packets: Number(packets),
      bytes: Number(bytes),
    }));
  };
}

export async function againstSnmp(bench: Bench, ring: RouterRing): Promise<void> {
  const { lab, proxy } = ring;
  const routers = lab.plan.routers.map(({ name }) => lab.host(name));
  const seconds = bench.quick ? 20 : 75;
  const gateway = (n: number) => `10.0.${n + 1}.10`;
  const heard = await ring.listen();
  for (const [n, router] of routers.entries()) {
    await router.batch(
      'ip',
      Array.from({ length: STATIC_ROUTES }, (_, k) => `route add 172.16.${k}.0/24 via ${gateway(n)}`),
    );
    await Promise.all(POLLERS.map(({ port, cache }) => startSnmpd(router, port, cache)));
  }
  // They span one life of snmpd's cache, which lasts a minute; the polls after it show them all.
  const changes = Math.floor((1000 * (seconds - 15)) / CHANGE_EVERY_MS);
  for (let k = 0; k < changes; k++) {
    await ring.call('/subscriptions', 'POST', { kind: 'path', from: '10.0.1.10', to: `172.17.${k}.1` });
  }
  const readers = await Promise.all(
    routers.map(async (router) => startCounting(router, await lab.forward(router, proxy.port))),
  );
  const pollers = routers.map((router) =>
    POLLERS.map(({ port, period }) => startPoller(router, port, period, seconds)),
  );
  const started = Date.now();
  const changedAt: number[] = [];
  for (let k = 0; k < changes; k++) {
    await sleep(started + (k + 0.5) * CHANGE_EVERY_MS - Date.now());
    for (const [n, router] of routers.entries()) {
      const time = await router.run([
        'sh',
        '-c',
        `date +%s%3N; ip route add 172.17.${k}.0/24 via ${gateway(n)}`,
      ]);
      if (n === 0) changedAt.push(Number(time));
    }
  }
  await Promise.all(pollers.flat().map((poller) => poller.exited));
  const minutes = (Date.now() - started) / 60_000;
  const counts = await Promise.all(readers.map((read) => read()));

  const names = ['Push', ...POLLERS.map(({ name }) => name)];
  const seenAt = (method: number, k: number) =>
    method === 0
      ? heard.find(({ event }) => JSON.stringify(event).includes(`"to":"172.17.${k}.1"`))?.at
      : parseInt(
          pollers[0]![method - 1]!.stdout.split('\n').find((line) => line.includes(`.172.17.${k} `)) ?? '',
        );
  bench.table(
    `Staleness of ${changes} new routes on r1`,
    names.map((Method, method) => {
      const delays = changedAt
        .map((at, k) => (seenAt(method, k) ?? NaN) - at)
        .filter((delay) => !Number.isNaN(delay));
      const figures = delays.length > 0 && { 'Median ms': median(delays), 'Worst ms': Math.max(...delays) };
      return { Method, Seen: delays.length, ...figures };
    }),
  );
  const perMinute = (method: number, size: number, unit: 'packets' | 'bytes') =>
    Math.round(counts.slice(0, size).reduce((sum, each) => sum + each[method]![unit], 0) / minutes);
  bench.table(
    `IP traffic a minute, with ${STATIC_ROUTES} static routes on each router and ${changes} changes in ${seconds} s`,
    names.map((Method, method) => ({
      Method,
      ...Object.fromEntries(
        [1, 2, 4].map((size) => [
          `Packets, ${size} router${size > 1 ? 's' : ''}`,
          perMinute(method, size, 'packets'),
        ]),
      ),
      'Bytes, 4 routers': perMinute(method, 4, 'bytes'),
      'Times push': perMinute(method, 4, 'bytes') / perMinute(0, 4, 'bytes'),
    })),
  );
}

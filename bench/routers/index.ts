import { ProxyProcess, RouterRing } from '@flowprism/lab';
import type { Bench } from '../harness/index.ts';
import { paths, validation } from './reroute.ts';
import { againstSnmp } from './snmp.ts';
import { largeTables } from './sync.ts';
import { topFlows } from './traffic.ts';

export const about =
  'FRR routers: paths, top flows, source validation, push against SNMP, large tables (needs root)';

export default async function (bench: Bench): Promise<void> {
  const program = bench.flowprism;
  const onRing =
    (part: (bench: Bench, ring: RouterRing) => Promise<void>, options = {}) =>
    async () => {
      const slices = { network: { controller: 'hybrid', flowspace: [{ allow: 'all' }] } };
      const proxy = await new ProxyProcess({ program, slices }).start();
      let ring: RouterRing | undefined;
      try {
        ring = await RouterRing.up(proxy, { program, ...options });
        await part(bench, ring);
      } finally {
        await ring?.down();
        await proxy.stop();
      }
    };
  await bench.parts({
    paths: onRing(paths, { ipv6: true }),
    traffic: onRing(topFlows, { sampling: 20 }),
    validation: onRing(validation),
    snmp: onRing(againstSnmp),
    sync: () => largeTables(bench),
  });
}

import { readFileSync } from 'node:fs';
import {
  type Host,
  Lab,
  type LabSpec,
  type OpenFlowVersion,
  type ProxyOptions,
  ProxyProcess,
} from '@flowprism/lab';
import { transformSync } from 'esbuild';
import type { TrafficMode, TrafficReport } from './traffic.ts';

/** A way onto a switch. */
export interface Setup {
  strategy: 'pipeline' | 'flat';
  openflow: OpenFlowVersion;
}

export const SETUPS: readonly [Setup, Setup, Setup] = [
  { strategy: 'pipeline', openflow: '1.3' },
  { strategy: 'flat', openflow: '1.3' },
  { strategy: 'flat', openflow: '1.0' },
];

export const label = ({ strategy, openflow }: Setup) => `${strategy}, ${openflow}`;

/** The flowspace rule of all IPv4 and ARP within 10.0.n.0/24. */
export const subnet = (n: number) => ({ allow: { nw_src: `10.0.${n}.0/24`, nw_dst: `10.0.${n}.0/24` } });

/** Red's hosts are on ports 1 and 2, blue's on 3 and 4. */
export const FOUR_HOSTS: LabSpec = {
  hosts: { red1: '10.0.1.1', red2: '10.0.1.2', blue1: '10.0.2.1', blue2: '10.0.2.2' },
  links: ['red1', 'red2', 'blue1', 'blue2'].map((host) => [host, 's1']),
};

/** One switch, s1, with hosts that know each other's MAC addresses, and a proxy that it has not yet been told of. */
export async function inScene<T>(
  { strategy, openflow }: Setup,
  network: LabSpec,
  options: (lab: Lab) => ProxyOptions,
  work: (lab: Lab, proxy: ProxyProcess) => Promise<T>,
): Promise<T> {
  const lab = await Lab.up({ ...network, switches: { s1: { openflow } } });
  const proxy = new ProxyProcess({ strategy, ...options(lab) });
  try {
    const neighbours = lab.plan.hosts.flatMap(({ addresses, mac }) =>
      addresses.map((address) => `neigh replace ${address.split('/')[0]} lladdr ${mac} dev eth0`),
    );
    await Promise.all([
      proxy.start(),
      ...lab.plan.hosts.map(({ name }) => lab.host(name).batch('ip', neighbours)),
    ]);
    return await work(lab, proxy);
  } catch (error) {
    console.error(`The proxy's log:\n${proxy.output.slice(-4000)}`);
    throw error;
  } finally {
    await Promise.all([lab.down(), proxy.stop()]);
  }
}

/** Compiled once: a TypeScript loader on each host would cost more than the traffic. */
const TRAFFIC = transformSync(readFileSync(new URL('traffic.ts', import.meta.url)), { loader: 'ts' }).code;

/** Starts traffic.ts on a host. The function returned ends a sender. */
export async function startTraffic(
  from: Host,
  mode: TrafficMode,
  to?: Host,
  packetsPerSecond?: number,
): Promise<() => Promise<TrafficReport>> {
  const program = [process.execPath, '--input-type=module', '--eval', TRAFFIC];
  const daemon = from.spawn([...program, mode, ...(to ? [to.ip, String(packetsPerSecond)] : [])]);
  await daemon.waitFor(/ready/);
  return async () => {
    daemon.child.stdin.end();
    if ((await daemon.exited) !== 0) throw new Error(`traffic on ${from.name} failed: ${daemon.output}`);
    return JSON.parse(daemon.stdout) as TrafficReport;
  };
}

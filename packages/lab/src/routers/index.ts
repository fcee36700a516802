import type { Network } from '../network/network.ts';
import type { Namespace } from '../network/sandbox.ts';
import { hasProgram } from '../processes/command.ts';
import type { Daemon } from '../processes/daemon.ts';
import { FPM_PORT, startFrr } from './frr.ts';
import { SFLOW_PORT, startSampler } from './sampler.ts';

export interface AgentLaunch {
  /** The command line that stands for `flowprism`. */
  readonly program: readonly string[];
  /** The proxy's switch port as the caller sees it: `tcp:HOST:PORT`. */
  readonly proxy: string;
  readonly args?: readonly string[];
}

/** A network whose nodes can be given a way to the caller's ports, as those of a `Lab` can. */
interface RelayingNetwork extends Network {
  forward(from: Namespace, port: number, host?: string): Promise<number>;
}

/** Runs `router-agent` on a router of the lab. */
export async function startAgent(
  lab: RelayingNetwork,
  name: string,
  { program, proxy, args = [] }: AgentLaunch,
): Promise<Daemon> {
  const [, scheme, host, port] = /^(tcp|ssl):\[?(.+?)\]?:(\d+)$/.exec(proxy) ?? [];
  if (!host) throw new Error(`the proxy of ${name} is '${proxy}': write tcp:HOST:PORT`);
  const router = lab.host(name);
  const target = `${scheme}:127.0.0.1:${await lab.forward(router, Number(port), host)}`;
  const fpm = lab.plan.routers.find((each) => each.name === name)?.ospf
    ? ['--fpm', `127.0.0.1:${FPM_PORT}`]
    : [];
  const options = ['--name', name, '--proxy', target, '--sflow', `127.0.0.1:${SFLOW_PORT}`, ...fpm, ...args];
  const agent = router.spawn([...program, 'router-agent', ...options]);
  await agent.waitFor(/is datapath/);
  return agent;
}

/** Starts what the plan asks for on each router. Agents are run by the program that runs the lab. */
export async function startRouters(lab: RelayingNetwork): Promise<void> {
  const { routers } = lab.plan;
  const wanted = [
    { name: 'frr', asked: routers.some(({ ospf }) => ospf), there: () => hasProgram('vtysh') },
    { name: 'pmacct', asked: routers.some(({ sampling }) => sampling), there: () => hasProgram('uacctd') },
    { name: 'nftables', asked: routers.some(({ sampling }) => sampling), there: () => hasProgram('nft') },
  ].filter(({ asked }) => asked);
  const missing = wanted.filter(({ there }) => !there()).map(({ name }) => name);
  if (missing.length > 0)
    throw new Error(`this lab's routers need more; on Debian: sudo apt-get install ${missing.join(' ')}`);
  if (wanted.length > 0 && lab.sandbox.rootless)
    throw new Error('routers with ospf or sampling need root: use sudo');
  const program = [process.execPath, ...process.execArgv, process.argv[1]!];
  await Promise.all(
    routers.map(async ({ name, ospf, sampling, proxy }, index) => {
      const router = lab.host(name);
      // As routers do, it answers a traceroute at once, and from the interface that the probe came by.
      const settings =
        'echo 1 >ipv4/icmp_errors_use_inbound_ifaddr; echo 0 >ipv4/icmp_ratemask; echo 0 >ipv6/icmp/ratelimit';
      await router.attempt(['sh', '-c', `cd /proc/sys/net; ${settings}`]);
      await offerIpv6Gateway(lab, name);
      // The agent listens first: zebra waits three seconds between attempts.
      if (proxy) await startAgent(lab, name, { program, proxy });
      if (ospf) await startFrr(lab, router, index + 1);
      if (sampling) await startSampler(router, sampling);
    }),
  );
}

/** In place of router advertisements: a host's `gateway` holds one address, usually of IPv4. */
async function offerIpv6Gateway(lab: RelayingNetwork, router: string): Promise<void> {
  for (const { ends } of lab.plan.links) {
    const host = ends.find(({ kind, addresses }) => kind === 'host' && addresses.join().includes(':'));
    const gateway = ends.find(({ node }) => node === router)?.addresses.find((one) => one.includes(':'));
    if (!host || !gateway) continue;
    await lab.host(host.node).attempt(['ip', 'route', 'add', 'default', 'via', gateway.split('/')[0]!]);
  }
}

import { once } from 'node:events';
import { WebSocket } from 'ws';
import type { LabSpec, RouterSpec } from '../description/spec.ts';
import type { Host } from '../network/host.ts';
import { Lab } from '../network/lab.ts';
import type { Outcome } from '../processes/command.ts';
import type { Daemon } from '../processes/daemon.ts';
import { eventually } from '../processes/eventually.ts';
import type { ProxyProcess } from '../processes/proxy.ts';
import { ospfConverged } from './frr.ts';
import { startAgent } from './index.ts';

/**
 * Routers r1 to rN in a ring. Host hN is 10.0.N.10 and fd00:N::10, behind eth1 of rN. The link from eth2
 * of rN to eth3 of the next router is 10.N.M.0/24, on which each router has its own number.
 */
function ringSpec(count: number, router: RouterSpec, ipv6: boolean): LabSpec {
  const numbers = Array.from({ length: count }, (_, index) => index + 1);
  const address = (a: number, b: number, host: number) => [
    `10.${a}.${b}.${host}/24`,
    ...(ipv6 ? [`fd00:${a ? `${a}:` : ''}${b}::${host}/64`] : []),
  ];
  return {
    routers: Object.fromEntries(numbers.map((n) => [`r${n}`, router])),
    hosts: Object.fromEntries(
      numbers.map((n) => [`h${n}`, { ip: address(0, n, 10), gateway: `10.0.${n}.1` }]),
    ),
    links: numbers.flatMap((n) => {
      const next = (n % count) + 1;
      const ends = { [`r${n}`]: address(n, next, n), [`r${next}`]: address(n, next, next) };
      return [
        { between: [`h${n}`, `r${n}:1`], addresses: { [`r${n}`]: address(0, n, 1) } },
        { between: [`r${n}:2`, `r${next}:3`], addresses: ends },
      ];
    }),
  };
}

export interface RingOptions {
  /** The command line that stands for `flowprism`. */
  readonly program: readonly string[];
  readonly routers?: number;
  readonly sampling?: number;
  readonly ipv6?: boolean;
}

interface ComputedPath {
  readonly branches: readonly { status: string; hops: readonly { router: string }[] }[];
}

interface Heard {
  readonly at: number;
  readonly event: { readonly type: string } & Record<string, unknown>;
}

/** Unlike ping, it keeps its pace while nothing comes back. */
const SENDER = `
const [source, target, count] = process.argv.slice(1);
const socket = require('node:dgram').createSocket('udp4').bind(0, source, () => {
  const start = Date.now();
  let sent = 0;
  const timer = setInterval(() => {
    for (; sent < Math.min(count, Date.now() - start); sent++) socket.send('', 9, target, () => {});
    if (sent < count) return;
    clearInterval(timer);
    socket.unref();
  }, 1);
});`;

/** A ring of FRR routers whose agents have joined a proxy. */
export class RouterRing {
  readonly agents = new Map<string, Daemon>();
  private readonly sockets: WebSocket[] = [];

  private constructor(
    readonly lab: Lab,
    readonly proxy: ProxyProcess,
    private readonly program: readonly string[],
  ) {}

  /** Resolves when OSPF has converged and the proxy has every router's routes from zebra. */
  static async up(
    proxy: ProxyProcess,
    { program, routers = 4, sampling, ipv6 = false }: RingOptions,
  ): Promise<RouterRing> {
    const ring = new RouterRing(
      await Lab.up(ringSpec(routers, { ospf: true, sampling }, ipv6)),
      proxy,
      program,
    );
    try {
      await Promise.all([
        ospfConverged(ring.lab),
        ...ring.lab.plan.routers.map(({ name }) => ring.startAgent(name)),
      ]);
      await eventually('routes from every zebra', async () => {
        const known = await ring.call<{ source: string }[]>('');
        return known.filter(({ source }) => source === 'fpm').length === routers;
      });
    } catch (error) {
      await ring.lab.down();
      throw error;
    }
    return ring;
  }

  async startAgent(name: string): Promise<void> {
    this.agents.set(
      name,
      await startAgent(this.lab, name, { program: this.program, proxy: this.proxy.target }),
    );
  }

  /** A request below /api/v1/routers. It throws unless it succeeds. */
  async call<Answer>(path: string, method = 'GET', body?: object): Promise<Answer> {
    const response = await this.proxy.api(`/api/v1/routers${path}`, method, body);
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return (text && JSON.parse(text)) as Answer;
  }

  /** Runs `flowprism routes`. */
  cli(...args: string[]): Promise<Outcome> {
    return this.proxy.cli('routes', ...args, '--state', this.proxy.stateDir);
  }

  /** The list of the proxy's events from now on, each with the time of its arrival. */
  async listen(): Promise<Heard[]> {
    const heard: Heard[] = [];
    const headers = { authorization: `Bearer ${this.proxy.token}` };
    const socket = new WebSocket(`ws://${this.proxy.admin}/api/v1/events`, { headers });
    socket.on('message', (text: Buffer) =>
      heard.push({ at: Date.now(), event: JSON.parse(text.toString()) as Heard['event'] }),
    );
    await once(socket, 'open');
    socket.on('error', () => {});
    this.sockets.push(socket);
    return heard;
  }

  /** Sends datagrams at 1,000 a second, and returns how many arrived. `source` must be an address of the sender's. */
  async stream(from: string, to: string, packets: number, source?: string): Promise<number> {
    const [sender, receiver] = [this.lab.host(from), this.lab.host(to)];
    const sink = `chain sink { type filter hook input priority 0; udp dport 9 counter drop; }`;
    await receiver.run(['nft', `add table inet sink; delete table inet sink; table inet sink { ${sink}; }`]);
    await sender.run([process.execPath, '-e', SENDER, source ?? sender.ip, receiver.ip, String(packets)]);
    return Number(/packets (\d+)/.exec(await receiver.run(['nft', 'list', 'table', 'inet', 'sink']))![1]);
  }

  /** Starts an iperf3 server and its client. The client prints JSON at its end. */
  async iperf(from: string, to: string, port: number, args: readonly string[]): Promise<Daemon> {
    const server = this.lab.host(to);
    await server.spawn(['iperf3', '-s', '-1', '--forceflush', '-p', String(port)]).waitFor(/listening/);
    return this.lab.host(from).spawn(['iperf3', '-J', '-c', server.ip, '-p', String(port), ...args]);
  }

  async down(): Promise<void> {
    for (const socket of this.sockets) socket.terminate();
    await this.lab.down();
  }

  /** For each address, the nodes that traceroute finds from `host`, that one first; `*` for a silent one. */
  async traceroute(host: Host, from: string, targets: readonly string[]): Promise<string[][]> {
    const script = 'from=$1; shift; for to; do traceroute -I -n -q 1 -N 1 -w 1 -m 8 -s "$from" "$to"; done';
    const traces = (await host.run(['sh', '-c', script, 'sh', from, ...targets])).split(/^traceroute to.*$/m);
    const ends = this.lab.plan.links.flatMap((link) => link.ends);
    const nodeOf = (address: string) =>
      ends.find((end) => end.addresses.some((one) => one.startsWith(`${address}/`)))?.node;
    return traces
      .slice(1)
      .map((trace) => [
        host.name,
        ...[...trace.matchAll(/^ *\d+ +(\S+)/gm)].map((hop) => nodeOf(hop[1]!) ?? '*'),
      ]);
  }

  /**
   * Traces from every subnet to every other, in each family, leaving out those of the link `without`.
   * A trace agrees when it arrives, and its routers are those of a branch of the computed path.
   */
  async comparePaths(without: readonly string[] = []): Promise<{ pairs: number; disagreements: string[] }> {
    const points = this.lab.plan.links
      .filter(({ ends }) => !ends.every(({ node }) => without.includes(node)))
      .flatMap(({ ends: [end] }) =>
        end.addresses.map((address) => ({ node: end.node, address: address.split('/')[0]! })),
      );
    const result = { pairs: 0, disagreements: [] as string[] };
    for (const from of points) {
      const others = points.filter(
        (to) => to !== from && to.address.includes(':') === from.address.includes(':'),
      );
      const traces = await this.traceroute(
        this.lab.host(from.node),
        from.address,
        others.map((to) => to.address),
      );
      for (const [at, to] of others.entries()) {
        const { branches } = await this.call<ComputedPath>(`/path?from=${from.address}&to=${to.address}`);
        const computed = branches.map(({ status, hops }) => `${status} ${hops.map((hop) => hop.router)}`);
        const trace = traces[at]!;
        const routers = [...new Set(trace)].filter((node) => !node.startsWith('h'));
        const found = `${trace.at(-1) === to.node ? 'delivered' : 'lost'} ${routers}`;
        result.pairs++;
        if (computed.includes(found)) continue;
        result.disagreements.push(
          `${from.address} to ${to.address}: traced ${found}, computed ${computed.join(' or ')}`,
        );
      }
    }
    return result;
  }
}

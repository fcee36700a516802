import type { Namespace } from '../network/sandbox.ts';
import { childOf, signalProcess } from '../processes/command.ts';
import { eventually } from '../processes/eventually.ts';
import { accepts } from '../processes/ports.ts';
import { type ProxyOptions, ProxyProcess } from '../processes/proxy.ts';

export interface NodeOptions extends ProxyOptions {
  name: string;
  etcd: string;
  /** Where it runs, and that namespace's address. Default: here, on loopback. */
  place?: { namespace: Namespace; ip: string };
}

/** `flowprism serve` as a node of a cluster. Its `slices` are only a folder, for `apply`. */
export class NodeProcess extends ProxyProcess {
  readonly name: string;
  private readonly etcd: string;
  private readonly entered: boolean;

  constructor({ name, etcd, place, program, args = [], ...rest }: NodeOptions) {
    super({
      ...rest,
      program: [...(place?.namespace.entry() ?? []), ...program],
      args: ['--etcd', etcd, '--node', name, ...args],
    });
    this.name = name;
    this.etcd = etcd;
    this.entered = place !== undefined;
    if (place) this.listen = `${place.ip}:6653`;
  }

  get pid(): number {
    return (this.entered && childOf(this.daemon.pid)) || this.daemon.pid;
  }

  signal(signal: NodeJS.Signals): void {
    signalProcess(this.pid, signal);
    // nsenter stops itself when its child stops.
    if (signal !== 'SIGSTOP') this.daemon.signal('SIGCONT');
  }

  override async kill(signal: NodeJS.Signals = 'SIGKILL'): Promise<number | null> {
    if (this.daemon?.running) this.signal(signal);
    return this.daemon?.exited;
  }

  override async stop(): Promise<void> {
    await this.kill();
    await super.stop();
  }

  /** Runs one of the cluster's commands, and returns its output; throws if it fails. */
  async command(...args: string[]): Promise<string> {
    const { code, stdout, stderr } = await this.cli(...args, '--etcd', this.etcd);
    if (code !== 0) throw new Error(stderr.trim());
    return stdout;
  }
}

/** Waits until exactly one of these nodes serves a switch to a slice. */
export function serverOf(
  nodes: readonly NodeProcess[],
  slice: string,
  dpid: number | string,
): Promise<NodeProcess> {
  return eventually(`one node to serve switch ${dpid}`, async () => {
    const serving = await Promise.all(nodes.map((node) => accepts(node.mgmtSocket(slice, dpid))));
    const servers = nodes.filter((_, index) => serving[index]);
    return servers.length === 1 && servers[0];
  });
}

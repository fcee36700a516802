import { join } from 'node:path';
import type { Namespace } from '../network/sandbox.ts';
import { Daemon } from '../processes/daemon.ts';
import { eventually } from '../processes/eventually.ts';
import { freePort } from '../processes/ports.ts';
import { Scratch } from '../processes/scratch.ts';

export interface EtcdOptions {
  /** Default: 3. */
  members?: number;
  /** Where the members run, and that namespace's address. Default: here, on loopback. */
  place?: { namespace: Namespace; ip: string };
  scheme?: 'http' | 'https';
  /** Further arguments for each member. */
  args?: string[];
}

/** One process of etcd, with its default timers. */
export class EtcdMember {
  daemon!: Daemon;

  constructor(
    readonly url: string,
    private readonly launch: () => Daemon,
  ) {}

  /** Starts it, or starts it again with its data. */
  start(): void {
    this.daemon = this.launch();
  }

  async kill(): Promise<void> {
    await this.daemon.stop('SIGKILL');
  }

  /** By its own last word on the matter. */
  get leads(): boolean {
    const roles = [...this.daemon.output.matchAll(/became (leader|follower|candidate) at term/g)];
    return this.daemon.running && roles.at(-1)?.[1] === 'leader';
  }
}

/** A private etcd cluster. */
export class EtcdCluster {
  readonly members: EtcdMember[] = [];
  private readonly scratch = new Scratch();

  /** As `--etcd` takes them. */
  get urls(): string {
    return this.members.map(({ url }) => url).join(',');
  }

  async start({ members = 3, place, scheme = 'http', args = [] }: EtcdOptions = {}): Promise<this> {
    const ip = place?.ip ?? '127.0.0.1';
    const ports = new Set<number>();
    while (ports.size < 2 * members) ports.add(await freePort());
    const peerUrl = (index: number) => `http://${ip}:${[...ports][members + index]}`;
    const all = Array.from({ length: members }, (_, index) => `m${index}=${peerUrl(index)}`).join(',');
    for (let index = 0; index < members; index++) {
      const url = `${scheme}://${ip}:${[...ports][index]}`;
      const argv = [
        ...['etcd', `--name=m${index}`, `--data-dir=${join(this.scratch.path, `m${index}`)}`],
        ...[`--listen-client-urls=${url}`, `--advertise-client-urls=${url}`],
        ...[`--listen-peer-urls=${peerUrl(index)}`, `--initial-advertise-peer-urls=${peerUrl(index)}`],
        ...[`--initial-cluster=${all}`, ...args],
      ];
      this.members.push(new EtcdMember(url, () => place?.namespace.spawn(argv) ?? new Daemon(argv)));
    }
    for (const member of this.members) member.start();
    for (const { daemon } of this.members) await daemon.waitFor(/ready to serve client requests/);
    return this;
  }

  leader(): Promise<EtcdMember> {
    return eventually("etcd's leader", () => this.members.find((member) => member.leads));
  }

  async stop(): Promise<void> {
    await Promise.all(this.members.map((member) => member.kill()));
    this.scratch.remove();
  }
}

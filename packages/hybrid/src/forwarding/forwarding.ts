import { formatMatch } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import { hostKey } from '../discovery/hosts.ts';
import type { HostAddress } from '../discovery/station.ts';
import type { Network } from '../network.ts';
import type { PortId } from '../switches/ports.ts';
import type { Rule } from '../switches/rule.ts';
import type { Lease } from '../switches/rule-book.ts';
import { assetRules } from './assets.ts';
import { controlRules, hostRules, magnetRules, portRules } from './base-rules.ts';

const MAX_PROBLEMS = 20;

/** Keeps the plain L2 rules in step with the topology and the hosts. */
export class Forwarding {
  private readonly leases = new Map<string, Lease>();
  /** The leases of which a rule was refused. */
  private readonly troubled = new Set<string>();
  /** What the rules of each switch's ports, and those of the hosts, were last made from. */
  private readonly basis = new Map<string, string>();
  private tree: ReadonlySet<PortId> = new Set();
  private watched: readonly Match[] = [];
  private work: Promise<void> = Promise.resolve();

  constructor(private readonly network: Network) {}

  /** The basic rules that a switch or the proxy refused. */
  get problems(): string[] {
    return [...this.troubled]
      .flatMap((name) => problemOf(this.leases.get(name)) ?? [])
      .slice(0, MAX_PROBLEMS);
  }

  switchChanged(dpid: Dpid, present: boolean): Promise<void> {
    const { addresses, settings } = this.network;
    const rules = present ? [...controlRules(dpid, addresses), ...assetRules(dpid, settings.assets)] : [];
    return this.replace(`control ${dpid}`, rules);
  }

  /** Settles when the switches forward along the current tree. */
  topologyChanged(): Promise<void> {
    return (this.work = this.work.then(() => this.moveTree()));
  }

  hostChanged(address: HostAddress): void {
    const { hosts, topology } = this.network;
    const host = hosts.get(address);
    void this.replace(`host ${hostKey(address)}`, host ? hostRules(host, topology, this.watched) : []);
  }

  watch(matches: readonly Match[]): void {
    this.watched = matches;
    for (const host of this.network.hosts.all()) this.hostChanged(host);
  }

  /** Ports leave the tree before others join it, so that no moment has a loop. */
  private async moveTree(): Promise<void> {
    const { topology, addresses, hosts } = this.network;
    const switches = topology.nodes.filter(({ kind }) => kind === 'switch').map(({ id }) => id);
    const install = (tree: ReadonlySet<PortId>) =>
      Promise.all(
        switches.map(async (dpid) => {
          const ports = topology
            .portsOf(dpid)
            .map((port) => [port, tree.has(port), topology.segmentAt(port)]);
          if (!this.differs(dpid, ports)) return;
          await this.replace(`ports ${dpid}`, [
            ...magnetRules(dpid, topology, addresses),
            ...portRules(dpid, topology, tree),
          ]);
        }),
      );
    const kept = new Set([...this.tree].filter((port) => topology.tree.has(port)));
    const joined = [...topology.tree].filter((port) => !kept.has(port));
    const left = [...this.tree].filter((port) => !kept.has(port));
    const matters = (port: PortId) => topology.segmentAt(port)?.kind !== 'edge';
    const rerouted =
      this.tree.size > 0 && (joined.some(matters) || left.some((port) => topology.segmentAt(port)));
    if (left.length > 0 && joined.length > 0) await install(kept);
    this.tree = topology.tree;
    const installed = install(topology.tree);
    // A host port that comes or goes changes the way to no other host.
    if (
      this.differs(
        'hosts',
        topology.segments.flatMap(({ kind, ports }) =>
          kind === 'edge' ? [] : [ports.map((port) => [port, topology.tree.has(port)])],
        ),
      )
    ) {
      for (const host of hosts.all()) this.hostChanged(host);
    }
    for (const dpid of this.basis.keys()) {
      if (dpid !== 'hosts' && !switches.includes(dpid) && this.basis.delete(dpid))
        void this.replace(`ports ${dpid}`, []);
    }
    await installed;
    if (rerouted) for (const host of hosts.all()) hosts.reteach(host);
  }

  private async replace(name: string, rules: readonly Rule[]): Promise<void> {
    const before = this.leases.get(name);
    const lease = this.network.rules.hold(rules);
    if (rules.length > 0) this.leases.set(name, lease);
    else this.leases.delete(name);
    before?.release();
    await lease.confirmed;
    const problem = problemOf(this.leases.get(name));
    if (problem && this.troubled.size === 0) this.network.log.warn(problem);
    if (problem) this.troubled.add(name);
    else this.troubled.delete(name);
  }

  private differs(name: string, facts: unknown): boolean {
    const before = this.basis.get(name);
    this.basis.set(name, JSON.stringify(facts));
    return this.basis.get(name) !== before;
  }
}

/** A rule that the flowspace excludes is not missed: none of its packets are ours. */
function problemOf(lease: Lease | undefined): string | undefined {
  const failure = lease
    ?.failures()
    .find(({ kind }) => kind !== 'disconnected' && kind !== 'flowModFailed.eperm');
  return (
    failure &&
    `switch ${failure.rule.dpid} refused the rule for ${formatMatch(failure.rule.match)}: ${failure.kind}`
  );
}

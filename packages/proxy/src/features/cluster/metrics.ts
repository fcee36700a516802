import type { Metric } from '../../admin/metrics/collectors.ts';
import type { HybridHost } from './hybrid-host.ts';
import type { Journals } from './journals/journals.ts';
import type { Membership } from './membership.ts';
import type { Peers } from './peers/peers.ts';
import type { Elections } from './switches/elections.ts';

interface Measured {
  readonly membership: Membership;
  readonly elections: Elections;
  readonly journals: Journals;
  readonly peers: Peers;
  readonly hybrid: HybridHost;
}

export function clusterMetrics({ membership, elections, journals, peers, hybrid }: Measured): Metric[] {
  const { counters, seats } = elections;
  const metric = (name: string, help: string, read: () => number | boolean): Metric => ({
    name: `cluster_${name}`,
    help,
    read: () => Number(read()),
  });
  return [
    metric('etcd_up', "1 while etcd confirms this node's lease.", () => membership.held),
    metric('nodes', 'Nodes that are up, as this node last saw.', () => membership.directory.nodes.size),
    metric(
      'nodes_unreachable',
      'Nodes that are up and that this node has no link to.',
      () => peers.others.filter((node) => !peers.link(node)).length,
    ),
    metric('runs_hybrid', '1 on the node that runs the hybrid slices.', () => hybrid.running),
    metric(
      'switches_standby',
      'Switches connected to this node that it does not serve.',
      () => [...seats.values()].filter((seat) => seat.term === 0).length,
    ),
    metric(
      'switches_unreplicated',
      'Served switches whose journal goes to no other node.',
      () => journals.unreplicated,
    ),
    metric(
      'switches_without_roles',
      "Connected switches that only this node's lease fences.",
      () => [...seats.values()].filter((seat) => seat.fence.kind === 'lease').length,
    ),
    metric('takeovers_waiting', "Claimed switches that wait for a node's journal.", () => journals.waiting),
    metric('lease_seconds', "The length of this node's lease.", () => membership.lease.ttl / 1000),
    metric('takeovers_total', 'Switches that this node began to serve.', () => counters.takeOvers),
    metric('handovers_total', 'Switches that this node passed to another.', () => counters.handOvers),
    metric(
      'fenced_total',
      'Switches that another node took while this one was serving them.',
      () => counters.fenced,
    ),
  ];
}

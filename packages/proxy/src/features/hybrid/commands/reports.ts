/** What `flowprism paths` prints for people. */
import type { Binding, PathStatus, TopologySnapshot } from '@flowprism/hybrid';
import { table } from '../../../admin/client/print.ts';
import type { Columns } from '../../../admin/client/print.ts';

export type PathRow = PathStatus & { readonly slice: string };

/** Datapath ids as people write them in waypoints. */
const short = (name: string) => name.replace(/\b(?=[\da-f]{16}\b)0*(?=[\da-f])/g, '0x');

function wayOf({ hops }: PathStatus['routes'][number]): string {
  return hops.map((hop) => `${short(hop.switch)}:${hop.in}:${hop.out}`).join(' ') || 'spanning tree';
}

export const PATH_COLUMNS: Columns<PathRow> = {
  slice: ({ slice }) => slice,
  name: ({ name }) => name,
  from: ({ path }) => path.from,
  to: ({ path }) => path.to,
  state: ({ state }) => state,
  'switch:in:out': ({ routes, carrying }) => (carrying === undefined ? undefined : wayOf(routes[carrying]!)),
  reason: ({ reason }) => reason,
};

export function describePath({ name, origin, state, reason, routes, selected }: PathRow): string {
  const lines = [`Path ${name} (${origin}) is ${state}${reason ? `: ${reason}` : ''}`];
  routes.forEach((route, i) => {
    const details = {
      hops: route.through.length > 0 && wayOf(route),
      through: route.through.map(short).join(' '),
      labels: route.labels.join(' '),
      magnets: route.magnets.join(' '),
      flows: route.flows,
    };
    lines.push(
      `  route ${i}${i === selected ? ' (selected)' : ''}: ${route.state}${route.reason ? `: ${route.reason}` : ''}`,
    );
    for (const [key, value] of Object.entries(details)) if (value) lines.push(`    ${key.padEnd(8)}${value}`);
  });
  return lines.join('\n');
}

export function describeTopology({ ready, links, hosts, problems }: TopologySnapshot): string {
  const end = (node: string, port?: number) => short(node) + (port === undefined ? '' : `:${port}`);
  const parts = [
    !ready && 'Discovery has not finished.',
    links.length === 0
      ? 'No links were found.'
      : table(links, {
          from: (link) => end(link.from, link.fromPort),
          to: (link) => end(link.to, link.toPort),
          broadcasts: ({ tree }) => tree,
          paths: ({ usable }) => usable,
          reason: ({ reason }) => reason,
        }),
    hosts.length === 0
      ? 'No hosts were found.'
      : table(hosts, {
          host: ({ ip }) => ip,
          mac: ({ mac }) => mac,
          vlan: ({ vlan }) => vlan || undefined,
          at: (host) => end(host.node, host.port),
        }),
    problems.map((problem) => `Problem: ${problem}`).join('\n'),
  ];
  return parts.filter(Boolean).join('\n\n');
}

export const BINDING_COLUMNS: Columns<Binding> = {
  ip: ({ ip }) => ip,
  mac: ({ mac }) => mac,
  vlan: ({ vlan }) => vlan || undefined,
  'sent from': (binding) => `${short(binding.switch)}:${binding.port}`,
};

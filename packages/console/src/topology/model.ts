/** One picture from all that the API knows: switches, probed links, hybrid slices' discovery, and routers. */
import type {
  Connection,
  FailureView,
  LinkView,
  PathStatus,
  RouterListing,
  SwitchView,
  TopologySnapshot,
} from '@flowprism/proxy/api';
import { get, slicePath } from '../data/api.ts';
import { short } from '../data/context.ts';

export interface Node {
  readonly id: string;
  readonly label: string;
  readonly kind: 'switch' | 'router' | 'legacy' | 'region' | 'host';
  readonly down?: boolean;
}

export interface Edge {
  readonly source: string;
  readonly target: string;
  readonly sourcePort?: number;
  readonly targetPort?: number;
  readonly down?: boolean;
}

export interface Network {
  readonly switches: readonly SwitchView[];
  readonly nodes: readonly Node[];
  readonly edges: readonly Edge[];
  /** `hops` are the nodes that carry it now, from host to host. */
  readonly paths: readonly (PathStatus & { slice: string; hops: readonly string[] })[];
  readonly problems: readonly string[];
}

export async function loadNetwork(slice: string | undefined): Promise<Network> {
  const problems: string[] = [];
  // The switches are drawn even while the node that runs the hybrid slice is away.
  const optional = <Row>(loading: Promise<Row[]>) =>
    loading.catch((error: Error): Row[] => (problems.push(error.message), []));
  const [switches, links, failures, hybrids] = await Promise.all([
    get<SwitchView[]>('/switches', { slice }),
    get<LinkView[]>('/links', { slice }),
    slice ? get<FailureView[]>('/failures', { slice }) : [],
    optional(get<{ slice: string }[]>('/hybrid')),
  ]);
  const views = await optional(
    Promise.all(
      hybrids
        .filter((each) => (slice ?? each.slice) === each.slice)
        .map(async ({ slice }) => ({
          slice,
          ...(await get<{ topology: TopologySnapshot; paths: PathStatus[] }>(`${slicePath(slice)}/hybrid`)),
        })),
    ),
  );
  const hasRouters = switches.some(({ strategy }) => strategy === 'router') && (!slice || views.length > 0);
  const [routers, connections] = hasRouters
    ? await Promise.all([
        optional(get<RouterListing[]>('/routers', { slice })),
        optional(get<Connection[]>('/routers/connections', { slice })),
      ])
    : [[], []];

  const failed = (id: string, port?: number) =>
    failures.some(({ dpid, ports }) => dpid === id && (!ports || ports.includes(port ?? -1)));
  const nodes = new Map<string, Node>();
  const edges = new Map<string, Edge>();
  const node = (added: Node) => nodes.has(added.id) || nodes.set(added.id, added);
  const edge = (added: Edge) => {
    const { source, target, sourcePort, targetPort } = added;
    const key = [`${source}:${sourcePort}`, `${target}:${targetPort}`].sort().join();
    const down = added.down || failed(source, sourcePort) || failed(target, targetPort);
    if (nodes.has(source) && nodes.has(target)) edges.set(key, { ...added, down });
  };

  for (const { dpid, name } of routers) node({ id: dpid, label: name, kind: 'router' });
  for (const { dpid, strategy } of switches)
    node({
      id: dpid,
      label: short(dpid),
      kind: strategy === 'router' ? 'router' : 'switch',
      down: failed(dpid),
    });
  for (const { from, to } of links)
    edge({ source: from.dpid, target: to.dpid, sourcePort: from.port, targetPort: to.port });
  for (const { topology } of views) {
    problems.push(...topology.problems);
    for (const { id, kind, connected } of topology.nodes)
      node({
        id,
        kind,
        label: kind === 'region' ? '' : short(id),
        down: connected === false,
      });
    for (const { from, to, fromPort, toPort, usable } of topology.links)
      edge({ source: from, target: to, sourcePort: fromPort, targetPort: toPort, down: !usable });
    for (const { ip, node: place, port } of topology.hosts) {
      node({ id: ip, label: ip, kind: 'host' });
      edge({ source: place, target: ip, sourcePort: port });
    }
  }
  const dpidOf = (name: string | null) => routers.find((router) => router.name === name)?.dpid ?? '';
  for (const { from, to } of connections) edge({ source: dpidOf(from.router), target: dpidOf(to.router) });

  const paths = views.flatMap(({ slice, paths }) =>
    paths.map((status) => {
      const through = status.routes[status.carrying ?? -1]?.through;
      const { from, to } = status.path as { from?: unknown; to?: unknown };
      return {
        ...status,
        slice,
        hops: through ? [String(from), ...through, String(to)].filter((id) => nodes.has(id)) : [],
      };
    }),
  );
  return { switches, nodes: [...nodes.values()], edges: [...edges.values()], paths, problems };
}

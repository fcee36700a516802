import { type PlanTopology, type TopologySnapshot, UnionFind } from '@flowprism/hybrid';
import { type ClientOptions, connect } from '../../../admin/client/command.ts';
import { UsageError } from '../../../admin/client/usage-error.ts';

/** The network that a running hybrid slice has found. */
export async function discoveredTopology(options: ClientOptions<{ slice?: string }>): Promise<PlanTopology> {
  const api = await connect(options);
  const [found, other] = await api.get<{ slice: string }[]>('/hybrid', { slice: options.slice });
  if (!found) throw new Error('Only a slice with controller: hybrid discovers the network; add one.');
  if (other) throw new UsageError(`Several slices are hybrid; choose one, as in --slice ${found.slice}.`);
  const snapshot = await api.get<TopologySnapshot>(
    `/slices/${encodeURIComponent(found.slice)}/hybrid/topology`,
  );
  if (!snapshot.ready)
    throw new Error(`The slice ${found.slice} has not finished discovery; connect its switches.`);
  return { name: found.slice, ...withoutRegions(snapshot) };
}

/** A region node stands for links that are not known. All that is sure is that they join its switches. */
function withoutRegions({ nodes, links }: TopologySnapshot): PlanTopology {
  const numberOf = new Map(nodes.map(({ id }, node) => [id, node]));
  const kindOf = (id: string) => nodes[numberOf.get(id)!]!.kind;
  const joined = new UnionFind(nodes.length);
  const join = (a: string, b: string) => joined.union(numberOf.get(a)!, numberOf.get(b)!);
  const known = links.filter(({ to }) => kindOf(to) !== 'region');
  for (const { from, to } of known) if (kindOf(from) === 'legacy' && kindOf(to) === 'legacy') join(from, to);

  const firstOf = new Map<string, string>();
  const assumed = links.flatMap(({ from, to }) => {
    if (kindOf(to) !== 'region') return [];
    if (!firstOf.has(to)) firstOf.set(to, from);
    return join(from, firstOf.get(to)!) ? { from, to: firstOf.get(to)! } : [];
  });
  return {
    switches: nodes
      .filter(({ kind }) => kind !== 'region')
      .map(({ id, kind }) => ({ id, openflow: kind === 'switch' })),
    links: [...known, ...assumed].map(({ from, to }) => [from, to]),
    notes: [
      'Discovery sees only the edge of a legacy region. Its inner switches and loops count only if hybrid.topology or SNMP names them.',
      ...(assumed.length > 0
        ? [`Links were assumed where a region's inside is unknown (${assumed.length}).`]
        : []),
    ],
  };
}

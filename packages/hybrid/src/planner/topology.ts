import { Graph } from '../graph/index.ts';

export interface TopologySwitch {
  /** As the file spells it. */
  id: string;
  /** For people; several switches may share one. */
  label?: string;
  /** It speaks OpenFlow already. */
  openflow?: boolean;
}

/** A network as a file or the controller describes it. */
export interface PlanTopology {
  name?: string;
  switches: TopologySwitch[];
  links: [string, string][];
  /** What the reader wants the user to know. */
  notes?: string[];
}

export const MOST_SWITCHES = 10_000;
export const MOST_LINKS = 50_000;

export interface NumberedTopology {
  /** Node n is `switches[n]`. It has no self-loops. */
  graph: Graph;
  selfLoops: number;
  /** Links beyond the first between two switches. */
  parallel: number;
}

export function numberTopology(
  { switches, links }: PlanTopology,
  separateParallel = false,
): NumberedTopology {
  if (switches.length === 0) throw new Error('The topology has no switches.');
  if (switches.length > MOST_SWITCHES || links.length > MOST_LINKS) {
    throw new Error(
      `The topology has ${switches.length} switches and ${links.length} links; the planner takes up to ` +
        `${MOST_SWITCHES} and ${MOST_LINKS}. Plan each layer-2 domain on its own.`,
    );
  }
  const numbers = new Map(switches.map(({ id }, node) => [id, node]));
  const numberOf = (id: string) => {
    const node = numbers.get(id);
    if (node === undefined) throw new Error(`A link ends at "${id}", which is not a switch of the topology.`);
    return node;
  };

  const pairs = new Set<number>();
  const edges: [number, number][] = [];
  let selfLoops = 0;
  for (const link of links) {
    const [a, b] = [numberOf(link[0]), numberOf(link[1])];
    const pair = Math.min(a, b) * switches.length + Math.max(a, b);
    if (a === b) {
      selfLoops++;
    } else if (separateParallel || !pairs.has(pair)) {
      pairs.add(pair);
      edges.push([a, b]);
    }
  }
  return {
    graph: new Graph(switches.length, edges),
    selfLoops,
    parallel: links.length - selfLoops - pairs.size,
  };
}

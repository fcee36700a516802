import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { type PlanTopology, readTopology, SeededRandom } from '@flowprism/hybrid';
import { readSourceFile } from '@flowprism/policy';

export type NamedTopology = PlanTopology & { name: string };

/** The GraphML files of a folder, smallest first. */
export function networksIn(folder: string | undefined): NamedTopology[] {
  if (folder === undefined) return [];
  const files = readdirSync(folder).filter((file) => file.endsWith('.graphml'));
  if (files.length === 0) throw new Error(`${folder} has no .graphml files.`);
  return files
    .map((file) => ({
      ...readTopology(readSourceFile(join(folder, file)), 'graphml'),
      name: basename(file, '.graphml'),
    }))
    .sort((a, b) => a.switches.length - b.switches.length);
}

function fromLinks(name: string, links: [string, string][]): NamedTopology {
  return { name, links, switches: [...new Set(links.flat())].map((id) => ({ id })) };
}

/** The k = 4 fat tree: core switches c0 to c3, and in each pod two aggregation (a) and two edge (e) switches. */
export function fatTree(): NamedTopology {
  const links: [string, string][] = [];
  for (let a = 0; a < 8; a++) for (const i of [0, 1]) links.push([`c${2 * (a % 2) + i}`, `a${a}`]);
  for (let a = 0; a < 8; a++) for (const i of [0, 1]) links.push([`a${a}`, `e${a - (a % 2) + i}`]);
  return fromLinks('Fat tree', links);
}

/** Links drawn at random, none parallel and none past a degree. */
class Wiring {
  readonly links = new Map<string, [string, string]>();
  /** Each switch once for each of its links, so that a draw from here favours the well connected. */
  readonly ends: number[] = [];
  private readonly degree: number[] = [];

  constructor(private readonly mostDegree: number) {}

  /** Draws until the two ends make a new link. */
  add(draw: () => [number, number]): void {
    for (;;) {
      const pair = draw().sort((a, b) => a - b);
      const full = pair.some((node) => this.degree[node] === this.mostDegree);
      if (full || pair[0] === pair[1] || this.links.has(pair.join())) continue;
      this.links.set(pair.join(), [`${pair[0]}`, `${pair[1]}`]);
      for (const node of pair) this.degree[node] = (this.degree[node] ?? 0) + 1;
      this.ends.push(...pair);
      return;
    }
  }
}

/** Like Magneto's "Emulated": 415 switches linked at random, mean degree 5.94, at most 17. */
export function randomMesh(): NamedTopology {
  const random = new SeededRandom(1);
  const wiring = new Wiring(17);
  for (let node = 1; node < 415; node++) wiring.add(() => [node, random.below(node)]);
  while (wiring.links.size < 1233) wiring.add(() => [random.below(415), random.below(415)]);
  return fromLinks('Mesh415', [...wiring.links.values()]);
}

/** Like Magneto's "Large": 1,577 switches, mean degree 2.15, at most 65, over 70% with one link. */
export function campus(): NamedTopology {
  const [switches, links, backbone] = [1577, 1695, 440];
  const random = new SeededRandom(1);
  const wiring = new Wiring(65);
  wiring.add(() => [0, 1]);
  for (let node = 2; node < backbone; node++) wiring.add(() => [node, random.pick(wiring.ends)]);
  for (let i = switches - 1; i < links; i++)
    wiring.add(() => [random.pick(wiring.ends), random.pick(wiring.ends)]);
  const uplinks = [...wiring.ends];
  for (let node = backbone; node < switches; node++) wiring.add(() => [node, random.pick(uplinks)]);
  return fromLinks('Campus1577', [...wiring.links.values()]);
}

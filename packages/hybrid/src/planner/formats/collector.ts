import { type Fault, FaultError } from '@flowprism/policy';
import { MOST_LINKS, MOST_SWITCHES, type PlanTopology, type TopologySwitch } from '../topology.ts';

const MOST_FAULTS = 20;

export function quoted(words: string): string {
  return `"${words.length > 60 ? `${words.slice(0, 57)}...` : words}"`;
}

/** Gathers what a reader finds in a file, and its faults. Places are offsets into the text. */
export class Collector {
  name?: string;
  readonly notes: string[] = [];
  private readonly switches = new Map<string, TopologySwitch>();
  private readonly links: { ends: [string, string]; at: number }[] = [];
  private readonly faults: Fault[] = [];

  constructor(
    private readonly file: string,
    readonly text: string,
  ) {}

  has(id: string): boolean {
    return this.switches.has(id);
  }

  addSwitch(at: number, id: string | undefined, label?: string): void {
    if (!id) this.fault(at, 'this node has no id; give it one');
    else if (this.has(id)) this.fault(at, `two nodes have the id ${quoted(id)}; give each its own`);
    else this.switches.set(id, { id, label });
    if (this.switches.size > MOST_SWITCHES) this.tooMany(at, `${MOST_SWITCHES} switches`);
  }

  addLink(at: number, source: string | undefined, target: string | undefined): void {
    if (source && target) this.links.push({ ends: [source, target], at });
    else this.fault(at, `this edge has no ${source ? 'target' : 'source'}; name both of its ends`);
    if (this.links.length > MOST_LINKS) this.tooMany(at, `${MOST_LINKS} links`);
  }

  fault(at: number, message: string): void {
    if (this.faults.length === MOST_FAULTS)
      this.refuse(at, 'there are more faults from here on; mend those above first');
    this.faults.push(this.locate(at, message));
  }

  /** For a fault that the reader cannot get past. */
  refuse(at: number, message: string): never {
    throw new FaultError([...this.faults, this.locate(at, message)]);
  }

  finish(): PlanTopology {
    for (const { ends, at } of this.links) {
      const missing = ends.find((id) => !this.has(id));
      if (missing)
        this.fault(
          at,
          `this edge ends at ${quoted(missing)}, but no node has that id; add the node or correct the edge`,
        );
    }
    if (this.faults.length > 0) throw new FaultError(this.faults);
    if (this.switches.size === 0)
      this.refuse(0, 'the file describes no switches; list the nodes and links of the network');
    const links = this.links.map(({ ends }) => ends);
    return { name: this.name, switches: [...this.switches.values()], links, notes: this.notes };
  }

  private tooMany(at: number, limit: string): never {
    this.refuse(at, `the planner takes up to ${limit}; plan each layer-2 domain on its own`);
  }

  private locate(at: number, message: string): Fault {
    const lines = this.text.slice(0, at).split('\n');
    return { file: this.file, line: lines.length, column: lines.at(-1)!.length + 1, message };
  }
}

import { existsSync } from 'node:fs';
import type { LabPlan, LinkEnd } from '../description/plan.ts';
import { eventually } from '../processes/eventually.ts';
import { Host } from './host.ts';
import { Link } from './link.ts';
import type { LabRecord } from './registry.ts';
import { closeSandbox, Namespace, type SandboxAddress } from './sandbox.ts';
import { addressing } from './wiring.ts';

/** The nodes and links of a running lab, from the process that owns it or from any other. */
export class Network {
  readonly name: string;
  readonly plan: LabPlan;
  readonly sandbox: SandboxAddress;
  /** The lab's own namespace, in which Open vSwitch runs. */
  readonly root: Namespace;
  readonly links: Link[];

  constructor({ name, plan, sandbox }: LabRecord) {
    this.name = name;
    this.plan = plan;
    this.sandbox = sandbox;
    this.root = new Namespace(sandbox);
    this.links = plan.links.map((link) => new Link(sandbox, link, (end) => addressing(plan, end)));
  }

  /** A host or a router. */
  host(name: string): Host {
    this.mustHave(name, 'host', [...this.plan.hosts, ...this.plan.routers]);
    return new Host(this.sandbox, name, this.endsAt(name));
  }

  /** The namespace in which any node runs. In that of a Linux bridge, the bridge is `br0`. */
  node(name: string): Namespace {
    const { hosts, routers, switches, bridges } = this.plan;
    this.mustHave(name, 'node', [...hosts, ...routers, ...switches, ...bridges]);
    const inOvs = [...switches, ...bridges.filter(({ protocol }) => protocol === 'rstp')];
    return inOvs.some((node) => node.name === name) ? this.root : new Namespace(this.sandbox, name);
  }

  /** The link between two ends, each `NODE` or `NODE:PORT`. */
  link(a: string, b: string): Link {
    const is = ({ node, port }: LinkEnd, where: string) => where === node || where === `${node}:${port}`;
    const found = this.links.filter(({ ends: [x, y] }) => (is(x, a) && is(y, b)) || (is(x, b) && is(y, a)));
    if (found.length === 1) return found[0]!;
    if (found.length === 0) throw new Error(`no link joins ${a} and ${b}`);
    throw new Error(
      `${found.length} links join ${a} and ${b}; name a port, as in ${a}:${found[0]!.at(a).port}`,
    );
  }

  /** Ends every process in the lab and removes it. */
  async down(): Promise<void> {
    closeSandbox(this.sandbox);
    await eventually(`lab ${this.name} to end`, () => !existsSync(this.sandbox.dir));
  }

  private endsAt(name: string): LinkEnd[] {
    const ends = this.plan.links.flatMap((link) => link.ends);
    return ends.filter(({ node }) => node === name).sort((a, b) => a.port - b.port);
  }

  protected mustHave(name: string, kind: string, nodes: readonly { name: string }[]): void {
    if (nodes.some((node) => node.name === name)) return;
    const known = nodes.map((node) => node.name).join(', ') || 'none';
    throw new Error(`lab ${this.name} has no ${kind} named ${name}; it has ${known}`);
  }
}

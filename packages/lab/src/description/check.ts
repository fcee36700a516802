/* Names and addresses go into commands, so nothing is built from a lab that has not passed here. */
import { isIP } from 'node:net';
import { parseDpid, type Path, unknownWord } from '@flowprism/policy';
import { OPENFLOW_VERSIONS } from '../ovs/switch.ts';
import type { LabSpec, LinkSpec } from './spec.ts';
import { asList, readDpid, readEnd, readRate, readTarget } from './values.ts';

export interface Complaint {
  path: Path;
  message: string;
  part?: 'key';
}

const SECTIONS = ['switches', 'bridges', 'hosts', 'routers'] as const;
/** An interface's name, NODE-ethPORT, has at most 15 characters. */
const NODE_NAME = /^[A-Za-z][A-Za-z0-9_]{0,7}$/;
const MAX_PORT = 999;
const LAB_NAME = /^\w[\w.-]{0,23}$/;

export function labNameFault(name: string): string | undefined {
  if (LAB_NAME.test(name)) return undefined;
  return `${JSON.stringify(name)} cannot name a lab; use up to 24 letters, digits, dots, hyphens and underscores`;
}

function isAddress(text: string): boolean {
  const [, address = '', length = 1] = /^([\da-f:.]+)(?:\/(\d{1,3}))?$/i.exec(text) ?? [];
  return isIP(address) > 0 && Number(length) <= (isIP(address) === 4 ? 32 : 128);
}

class Check {
  readonly complaints: Complaint[] = [];
  private readonly sections = new Map<string, (typeof SECTIONS)[number]>();
  private readonly ports = new Set<string>();

  constructor(private readonly spec: LabSpec) {
    const fault = spec.name === undefined ? undefined : labNameFault(spec.name);
    if (fault) this.say(['name'], fault);
    this.names();
    this.controllers(['controller'], spec.controller);
    this.switches();
    this.bridges();
    this.hosts();
    for (const [index, link] of (spec.links ?? []).entries()) {
      const path = ['links', index];
      if (Array.isArray(link)) this.link({ between: link }, path, path);
      else this.link(link, path, [...path, 'between']);
    }
  }

  private say(path: Path, message: string, part?: 'key'): void {
    this.complaints.push({ path, message, part });
  }

  private reads(path: Path, read: () => unknown): void {
    try {
      read();
    } catch (error) {
      this.say(path, (error as Error).message);
    }
  }

  /** Checks a value, or each of a list. */
  private each(
    path: Path,
    value: string | string[] | undefined,
    fault: (item: string) => string | false,
  ): void {
    for (const [index, item] of asList(value ?? []).entries()) {
      const message = fault(item);
      if (message) this.say(Array.isArray(value) ? [...path, index] : path, message);
    }
  }

  private names(): void {
    for (const section of SECTIONS) {
      for (const name of Object.keys(this.spec[section] ?? {})) {
        const earlier = this.sections.get(name);
        if (earlier) this.say([section, name], `${name} is among the ${earlier} too; rename one`, 'key');
        if (!NODE_NAME.test(name) || name === 'lo') {
          const rule = 'use a letter, then up to 7 letters, digits and underscores, and not lo';
          this.say([section, name], `${JSON.stringify(name)} cannot name a node; ${rule}`, 'key');
        }
        this.sections.set(name, earlier ?? section);
      }
    }
    if (this.sections.size === 0) this.say([], 'the lab is empty; add switches, bridges, hosts or routers');
  }

  private controllers(path: Path, value?: string | string[]): void {
    this.each(
      path,
      value,
      (text) => !readTarget(text) && `${text} is no controller address; write it as tcp:127.0.0.1:6653`,
    );
  }

  private addresses(path: Path, value?: string | string[]): void {
    this.each(path, value, (text) => !isAddress(text) && `${text} is no IP address; write it as 10.0.0.1/24`);
  }

  private switches(): void {
    const owners = new Map<string | undefined, string>();
    for (const [index, [name, given]] of Object.entries(this.spec.switches ?? {}).entries()) {
      const path = ['switches', name];
      const written = given?.dpid ?? index + 1;
      this.reads([...path, 'dpid'], () => readDpid(written));
      const dpid = parseDpid(written);
      if (dpid && /^0+$/.test(dpid))
        this.say([...path, 'dpid'], 'Open vSwitch takes no datapath id 0; choose another');
      if (dpid && owners.has(dpid)) {
        this.say(
          [...path, 'dpid'],
          `${owners.get(dpid)} has datapath id ${dpid} too; give each switch its own dpid`,
        );
      }
      owners.set(dpid, name);
      const known: readonly string[] = OPENFLOW_VERSIONS;
      if (given?.openflow?.length === 0)
        this.say([...path, 'openflow'], 'name at least one version, such as 1.3');
      this.each(
        [...path, 'openflow'],
        given?.openflow,
        (text) => !known.includes(text) && `unknown OpenFlow version ${text}; use one of ${known.join(', ')}`,
      );
      this.controllers([...path, 'controller'], given?.controller);
    }
  }

  private bridges(): void {
    for (const [name, given] of Object.entries(this.spec.bridges ?? {})) {
      if (given?.protocol !== 'rstp') continue;
      if ((given.priority ?? 0) % 4096)
        this.say(['bridges', name, 'priority'], 'with rstp, use a multiple of 4096');
      if ((given.ageing ?? 15) < 15)
        this.say(['bridges', name, 'ageing'], 'with rstp, use at least 15 seconds');
    }
  }

  private hosts(): void {
    for (const [name, given] of Object.entries(this.spec.hosts ?? {})) {
      const path = ['hosts', name];
      if (typeof given === 'string') this.addresses(path, given);
      if (typeof given === 'string' || !given) continue;
      this.addresses([...path, 'ip'], given.ip);
      this.each(
        [...path, 'mac'],
        given.mac,
        (text) =>
          !/^[\da-f][02468ace]([:-][\da-f]{2}){5}$/i.test(text) &&
          `${text} is no unicast MAC address; write it as 02:00:00:00:00:01`,
      );
      this.each(
        [...path, 'gateway'],
        given.gateway,
        (text) =>
          (!isAddress(text) || text.includes('/')) &&
          `${text} is no gateway; write an address alone, as 10.0.0.254`,
      );
    }
  }

  private link(link: LinkSpec, path: Path, endsPath: Path): void {
    this.each(endsPath, link.between, (text) => this.endFault(text));
    const nodes = link.between.map((text) => readEnd(text).node);
    const edges = nodes.filter((node) => ['hosts', 'routers'].includes(this.sections.get(node) ?? ''));
    const protocols = nodes
      .filter((node) => this.sections.get(node) === 'bridges')
      .map((node) => this.spec.bridges![node]?.protocol ?? 'stp');

    if (link.rate !== undefined) this.reads([...path, 'rate'], () => readRate(link.rate!));
    if (link.vlan !== undefined && edges.length !== 1) {
      this.say(
        [...path, 'vlan'],
        'vlan needs a host or router at exactly one end; other links carry every VLAN',
      );
    }
    if (link.cost !== undefined && protocols.length === 0) {
      this.say(
        [...path, 'cost'],
        'cost is for the spanning tree, and this link ends at no bridge; remove it',
      );
    } else if ((link.cost ?? 0) > 65535 && protocols.some((protocol) => protocol !== 'rstp')) {
      this.say([...path, 'cost'], 'a Linux bridge takes a cost of at most 65535');
    }
    for (const [node, addresses] of Object.entries(link.addresses ?? {})) {
      const at = [...path, 'addresses', node];
      if (!edges.includes(node))
        this.say(at, `${node} is no host or router on this link; only those have addresses`, 'key');
      this.addresses(at, addresses);
    }
  }

  private endFault(text: string): string | false {
    const { node, port } = readEnd(text);
    const section = this.sections.get(node);
    if (!section) return unknownWord('node', node, [...this.sections.keys()]);
    if (port === undefined) return false;
    const first = section === 'hosts' ? 0 : 1;
    if (port < first || port > MAX_PORT) return `${node} has ports ${first} to ${MAX_PORT}`;
    if (this.ports.has(`${node}:${port}`))
      return `port ${port} of ${node} has a link already; choose another`;
    this.ports.add(`${node}:${port}`);
    return false;
  }
}

export function checkLab(spec: LabSpec): Complaint[] {
  return new Check(spec).complaints;
}

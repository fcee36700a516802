/** FlowSpace Firewall gives each slice ranges of VLANs on named ports of named switches. */
import { FaultError, excerpt, parseController, unknownWord } from '@flowprism/policy';
import { lowestLimit, safeNames } from './drafts.ts';
import type { Draft } from './drafts.ts';
import type { Findings } from './findings.ts';
import { controllerOf } from './model.ts';
import { FlowVisorError, formatFvDpid, parseFvDpid, parseFvInteger } from './values.ts';
import { readXml } from './xml-elements.ts';
import type { XmlElement } from './xml-elements.ts';

/** By `PORT` or `SWITCH:PORT`, as the file names them. */
export type PortNumbers = ReadonlyMap<string, number>;

const UNTAGGED = -1;
const LIMITS = {
  max_flows: 'flows',
  flow_rate: 'messages_per_second',
  packet_in_rate: 'new_flows_per_second',
};
const INSTEAD = new Map([
  ['tag_management', 'the controller must match and push its VLAN itself'],
  ['flush_rules_on_connect', 'see on_disconnect: purge'],
  ['install_default_drop', 'packets that nobody owns are always dropped'],
  ['do_timeouts', 'the switch times flows out'],
]);

export function readFirewallXml(file: string, text: string, ports: PortNumbers, findings: Findings): Draft[] {
  const [root] = readXml(file, text);
  if (root?.tag !== 'flowspace_firewall') {
    const message = 'this is not a FlowSpace Firewall file, whose outer element is <flowspace_firewall>';
    throw new FaultError([{ file, line: 1, column: 1, ...root?.at, message }]);
  }
  return new FirewallReader(ports, findings).read(root);
}

class FirewallReader {
  private readonly dpids = new Map<string, string>();

  constructor(
    private readonly portNumbers: PortNumbers,
    private readonly findings: Findings,
  ) {}

  read(root: XmlElement): Draft[] {
    this.listRest(root, ['noNamespaceSchemaLocation'], ['switch', 'slice']);
    this.each(root, 'switch', (element) => {
      this.listRest(element, ['name', 'dpid'], []);
      this.dpids.set(required(element, 'name'), formatFvDpid(parseFvDpid(required(element, 'dpid'))));
    });
    const slices = new Map<string, XmlElement>();
    this.each(root, 'slice', (element) => {
      const name = required(element, 'name');
      if (slices.has(name))
        throw new FlowVisorError(`there is already a slice named ${excerpt(name)}; rename one`);
      slices.set(name, element);
    });
    const names = safeNames(
      Array.from(slices, ([name, { at }]) => ({ name, at })),
      this.findings.warnings,
    );
    return Array.from(slices, ([name, element]) => ({
      name: names.get(name)!,
      formerName: name,
      document: this.readSlice(name, element),
    }));
  }

  private readSlice(name: string, slice: XmlElement): Draft['document'] {
    const warn = (message: string) => this.findings.warn(slice.at, `slice ${excerpt(name)}: ${message}`);
    this.listRest(slice, ['name'], ['switch', 'controller']);
    const controllers: string[] = [];
    this.each(slice, 'controller', (element) => controllers.push(this.readController(element)));
    const topology: object[] = [];
    const flowspace: object[] = [];
    const limits = Object.entries(LIMITS).map(([attribute, key]) => ({
      attribute,
      key,
      values: [] as number[],
    }));
    this.each(slice, 'switch', (element) => {
      this.listRest(element, ['name', ...Object.keys(LIMITS)], ['port']);
      const switchName = required(element, 'name');
      const dpid = this.dpids.get(switchName);
      if (!dpid) throw new FlowVisorError(unknownWord('switch', switchName, [...this.dpids.keys()]));
      for (const { attribute, values } of limits) {
        values.push(parseFvInteger(attribute, element.attributes[attribute] ?? -1));
      }
      const portsByVlans = this.readPorts(element, switchName);
      if (portsByVlans.size > 0) topology.push({ switch: dpid, ports: [...portsByVlans.values()].flat() });
      for (const [vlans, ports] of portsByVlans) {
        flowspace.push({ allow: { in_port: ports, dl_vlan: JSON.parse(vlans) as unknown }, switch: dpid });
      }
    });
    const lowest = limits.flatMap(({ attribute, key, values }) => {
      const limit = lowestLimit(attribute, values, warn);
      if (limit === undefined) return [];
      if (attribute === 'flow_rate')
        warn('flow_rate becomes messages_per_second, which counts every request');
      if (limit === 0 && key !== 'flows') warn(`a ${attribute} of 0 becomes 1`);
      return [[key, key === 'flows' ? limit : Math.max(1, limit)]];
    });
    return {
      ...(controllers.length > 0 && { controller: controllers.length === 1 ? controllers[0] : controllers }),
      ...(topology.length > 0 && { topology }),
      flowspace,
      ...(lowest.length > 0 && { limits: Object.fromEntries(lowest) as unknown }),
    };
  }

  private readController(element: XmlElement): string {
    this.listRest(element, ['ip_address', 'port', 'ssl'], []);
    const [host, port] = [required(element, 'ip_address'), parseFvInteger('port', required(element, 'port'))];
    const address = controllerOf({ host, port }, isTrue(element.attributes.ssl) ? 'ssl' : 'tcp');
    try {
      parseController(address);
    } catch (error) {
      throw new FlowVisorError((error as Error).message);
    }
    return address;
  }

  /** By their VLANs as JSON, the numbers of the ports. */
  private readPorts(parent: XmlElement, switchName: string): Map<string, number[]> {
    const portsByVlans = new Map<string, number[]>();
    const guessed = new Map<number, string>();
    this.each(parent, 'port', (port) => {
      this.listRest(port, ['name'], ['range']);
      const name = required(port, 'name');
      const vlans: (string | number)[] = [];
      this.each(port, 'range', (range) => vlans.push(...vlansOf(range)));
      const given = this.portNumbers.get(`${switchName}:${name}`) ?? this.portNumbers.get(name);
      // Only these forms hold the number: bare digits, and the names that Mininet gives.
      const number = given ?? Number(/^(?:(?:\w+-)?eth)?(\d{1,5})$/.exec(name)?.[1] ?? 0);
      if (number === 0 || vlans.length === 0) {
        const why = number ? 'it has no range' : `add --port ${excerpt(`${switchName}:${name}`)}=NUMBER`;
        return this.findings.warn(port.at, `port ${excerpt(name)} is left out; ${why}`);
      }
      if (given === undefined && name !== String(number)) guessed.set(number, `${name} as ${number}`);
      const key = JSON.stringify(vlans);
      portsByVlans.set(key, [...(portsByVlans.get(key) ?? []), number]);
    });
    if (guessed.size > 0) {
      const message = `ports are numbered from their names (${[...guessed.values()].join(', ')}); if that is wrong, use --port`;
      this.findings.warn(parent.at, message);
    }
    return portsByVlans;
  }

  private each(parent: XmlElement, tag: string, step: (element: XmlElement) => unknown): void {
    for (const child of parent.children)
      if (child.tag === tag) this.findings.attempt(child.at, () => step(child));
  }

  /** Warns of all that an element has beyond these attributes and children, unless it is switched off. */
  private listRest(element: XmlElement, attributes: string[], children: string[]): void {
    for (const [name, value] of Object.entries(element.attributes)) {
      if (attributes.includes(name) || (INSTEAD.has(name) && !isTrue(value))) continue;
      const instead = INSTEAD.has(name) ? `; ${INSTEAD.get(name)}` : '';
      this.findings.warn(element.at, `${excerpt(name)} is not carried over${instead}`);
    }
    for (const { tag, at } of element.children) {
      if (!children.includes(tag)) this.findings.warn(at, `<${excerpt(tag)}> is not carried over`);
    }
  }
}

function vlansOf(range: XmlElement): (string | number)[] {
  const [start, end] = [
    parseFvInteger('start', required(range, 'start')),
    parseFvInteger('end', required(range, 'end')),
  ];
  if (start < UNTAGGED || end > 4095 || start > end) {
    throw new FlowVisorError(
      `${start} to ${end} is not a range of VLANs; go upwards, within -1 (untagged) to 4095`,
    );
  }
  const first = Math.max(0, start);
  const tagged = end < first ? [] : [first === end ? end : `${first}-${end}`];
  return start === UNTAGGED ? ['untagged', ...tagged] : tagged;
}

function required({ tag, attributes }: XmlElement, name: string): string {
  const value = attributes[name];
  if (!value) throw new FlowVisorError(`<${tag}> lacks the attribute ${name}; add it`);
  return value;
}

function isTrue(value: string | undefined): boolean {
  return /^(?:true|1)$/i.test(value ?? '');
}

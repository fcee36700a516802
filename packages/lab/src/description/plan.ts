import type { OpenFlowVersion } from '../ovs/switch.ts';
import { checkLab } from './check.ts';
import type { BridgeSpec, LabSpec, LinkSpec, RouterSpec } from './spec.ts';
import { asList, readDpid, readEnd, readRate } from './values.ts';

export type NodeKind = 'switch' | 'bridge' | 'host' | 'router';

export interface LinkEnd {
  node: string;
  kind: NodeKind;
  port: number;
  /** The network interface. */
  device: string;
  /** Undefined for the lab's own namespace, in which Open vSwitch runs. */
  namespace?: string;
  mac: string;
  addresses: string[];
}

export interface LinkPlan {
  ends: [LinkEnd, LinkEnd];
  /** Bits a second. */
  rate?: number;
  vlan?: number;
  cost?: number;
}

export interface SwitchPlan {
  name: string;
  dpid: string;
  openflow: OpenFlowVersion[];
  controllers: string[];
}
export type BridgePlan = Required<BridgeSpec> & { name: string; mac: string };
export type RouterPlan = RouterSpec & { name: string };
export interface HostPlan {
  name: string;
  addresses: string[];
  mac: string;
  gateway?: string;
}

/** A lab with every default filled in. */
export interface LabPlan {
  name?: string;
  switches: SwitchPlan[];
  bridges: BridgePlan[];
  hosts: HostPlan[];
  routers: RouterPlan[];
  links: LinkPlan[];
}

const withPrefix = (address: string) =>
  address.includes('/') ? address : `${address}/${address.includes(':') ? 64 : 24}`;

const addressesOn = ({ addresses = {} }: LinkSpec, node: string) =>
  Object.hasOwn(addresses, node) ? asList(addresses[node]!) : [];
const nthAddress = (index: number) => `10.0.${Math.floor(index / 254)}.${(index % 254) + 1}`;

function mac(series: number, index: number): string {
  return `02${series.toString(16).padStart(2, '0')}${index.toString(16).padStart(8, '0')}`
    .match(/../g)!
    .join(':');
}

export function planLab(spec: LabSpec): LabPlan {
  const complaints = checkLab(spec).map(({ path, message }) => `${['lab', ...path].join('.')}: ${message}`);
  if (complaints.length > 0) throw new Error(complaints.join('\n'));
  const links = (spec.links ?? []).map((link): LinkSpec => (Array.isArray(link) ? { between: link } : link));
  const plan: LabPlan = {
    name: spec.name,
    switches: Object.entries(spec.switches ?? {}).map(([name, given], index) => ({
      name,
      dpid: readDpid(given?.dpid ?? index + 1),
      openflow: asList(given?.openflow ?? ['1.0', '1.3']),
      controllers: asList(given?.controller ?? spec.controller ?? []),
    })),
    bridges: Object.entries(spec.bridges ?? {}).map(([name, given], index) => ({
      name,
      mac: mac(0xb0, index + 1),
      protocol: given?.protocol ?? 'stp',
      priority: given?.priority ?? 32768,
      ageing: given?.ageing ?? 300,
    })),
    hosts: Object.entries(spec.hosts ?? {}).map(([name, written], index) => {
      const given = typeof written === 'string' ? { ip: written } : (written ?? {});
      const fallback = links.some((link) => addressesOn(link, name).length) ? [] : nthAddress(index);
      const addresses = asList(given.ip ?? fallback).map(withPrefix);
      return {
        name,
        addresses,
        mac: given.mac?.toLowerCase().replaceAll('-', ':') ?? mac(0, index + 1),
        gateway: given.gateway,
      };
    }),
    routers: Object.entries(spec.routers ?? {}).map(([name, given]) => ({ name, ...given })),
    links: [],
  };
  plan.links = planLinks(links, plan);
  return plan;
}

function planLinks(links: LinkSpec[], plan: LabPlan): LinkPlan[] {
  const taken = new Set(
    links.flatMap((link) => link.between.map(readEnd)).map(({ node, port }) => `${node}:${port}`),
  );
  let made = 0;

  function planEnd(text: string, link: LinkSpec): LinkEnd {
    const { node, port: written } = readEnd(text);
    const find = <T extends { name: string }>(nodes: T[]) => nodes.find(({ name }) => name === node);
    const [host, bridge] = [find(plan.hosts), find(plan.bridges)];
    const kind = host ? 'host' : bridge ? 'bridge' : find(plan.routers) ? 'router' : 'switch';
    let port = written ?? (host ? 0 : 1);
    while (written === undefined && taken.has(`${node}:${port}`)) port++;
    taken.add(`${node}:${port}`);
    const primary = port === 0 ? host : undefined;
    return {
      node,
      kind,
      port,
      device: kind === 'host' || kind === 'router' ? `eth${port}` : `${node}-eth${port}`,
      namespace: kind === 'switch' || bridge?.protocol === 'rstp' ? undefined : node,
      mac: primary?.mac ?? mac(0xe0, ++made),
      addresses: [...(primary?.addresses ?? []), ...addressesOn(link, node).map(withPrefix)],
    };
  }

  return links.map((link) => ({
    ends: [planEnd(link.between[0], link), planEnd(link.between[1], link)],
    rate: link.rate === undefined ? undefined : readRate(link.rate),
    vlan: link.vlan,
    cost: link.cost,
  }));
}

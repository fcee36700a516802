import type { Counters, LabPlan, Network } from '@flowprism/lab';

/** The counters are those of the first end. */
interface LinkReport extends Partial<Counters> {
  between: string[];
  bitsPerSecond?: number;
  vlan?: number;
  cost?: number;
  up?: boolean;
}

export interface LabReport extends Pick<LabPlan, 'switches' | 'bridges' | 'hosts'> {
  name: string;
  /** The folder with Open vSwitch's sockets and logs. */
  dir?: string;
  routers: { name: string; addresses: string[] }[];
  links: LinkReport[];
}

export function reportPlan(name: string, { switches, bridges, hosts, routers, links }: LabPlan): LabReport {
  const ends = links.flatMap((link) => link.ends);
  const addressed = <T extends { name: string }>(node: T) => ({
    ...node,
    addresses: ends.flatMap((end) => (end.node === node.name ? end.addresses : [])),
  });
  return {
    name,
    switches,
    bridges,
    hosts: hosts.map(addressed),
    routers: routers.map(addressed),
    links: links.map(({ ends, rate, vlan, cost }) => ({
      between: ends.map(({ node, port }) => `${node}:${port}`),
      bitsPerSecond: rate,
      vlan,
      cost,
    })),
  };
}

export async function reportRunning(lab: Network): Promise<LabReport> {
  const report = { ...reportPlan(lab.name, lab.plan), dir: lab.sandbox.dir };
  for (const [index, link] of lab.links.entries()) {
    Object.assign(report.links[index]!, { up: await link.isUp() }, await link.counters());
  }
  return report;
}

export function formatReport({ name, dir, switches, bridges, hosts, routers, links }: LabReport): string {
  const line = (kind: string, what: string, ...facts: (string | false | 0 | undefined)[]) =>
    `  ${kind.padEnd(7)}${what.padEnd(16)} ${facts.filter(Boolean).join(', ')}`.trimEnd();
  return [
    `Lab ${name}${dir ? ` (${dir})` : ''}`,
    ...switches.map((each) =>
      line(
        'switch',
        each.name,
        `dpid ${each.dpid}`,
        `OpenFlow ${each.openflow.join(' ')}`,
        each.controllers.join(' '),
      ),
    ),
    ...bridges.map((each) => line('bridge', each.name, each.protocol, `priority ${each.priority}`)),
    ...routers.map((each) => line('router', each.name, ...each.addresses)),
    ...hosts.map((each) =>
      line('host', each.name, ...each.addresses, each.mac, each.gateway && `via ${each.gateway}`),
    ),
    ...links.map(({ between, bitsPerSecond, vlan, cost, up, txPackets, rxPackets }) =>
      line(
        'link',
        between.join(' - '),
        up !== undefined && `${up ? 'up' : 'down'}, ${txPackets} packets out, ${rxPackets} in`,
        bitsPerSecond && `${bitsPerSecond / 1e6} Mbit/s`,
        vlan && `VLAN ${vlan}`,
        cost && `cost ${cost}`,
      ),
    ),
  ].join('\n');
}

/* Turns a plan into commands: one shell script for the kernel, and one transaction for Open vSwitch. */
import type { BridgePlan, LabPlan, LinkEnd, LinkPlan } from '../description/plan.ts';
import { shaping } from './link.ts';

const isEdge = ({ kind }: LinkEnd) => kind === 'host' || kind === 'router';
const isOvsBridge = ({ kind, namespace }: LinkEnd) => kind === 'bridge' && !namespace;
const endsOf = (plan: LabPlan) => plan.links.flatMap((link) => link.ends.map((end) => ({ end, link })));

/**
 * Not every kernel has VLAN devices. So, but for the access ports of an Open vSwitch bridge, a two-port bridge
 * in the cable adds and removes the tag. No node's name starts with an underscore.
 */
function tagger(link: LinkPlan, index: number): string | undefined {
  return link.vlan !== undefined && !link.ends.some(isOvsBridge) ? `_v${index}` : undefined;
}

export const usesOvs = (plan: LabPlan): boolean =>
  plan.switches.length > 0 ||
  plan.bridges.some(({ protocol }) => protocol === 'rstp') ||
  plan.links.some(tagger);

/** The `ip` commands that give a host's or router's interface its addresses and routes. */
export function addressing(plan: LabPlan, { node, port, device, addresses }: LinkEnd): string[] {
  const gateway = port === 0 && plan.hosts.find(({ name }) => name === node)?.gateway;
  return [
    ...addresses.map(
      (address) => `addr replace ${address} dev ${device}${address.includes(':') ? ' nodad' : ''}`,
    ),
    ...(gateway ? [`route replace default via ${gateway} dev ${device} onlink`] : []),
  ];
}

function batch(tool: 'ip' | 'tc', namespace: string | undefined, lines: string[]): string[] {
  return lines.length
    ? [`${tool}${namespace ? ` -n ${namespace}` : ''} -batch - <<'END'`, ...lines, 'END']
    : [];
}

function cables(link: LinkPlan, index: number): string[] {
  const side = ({ device, mac, namespace }: LinkEnd) =>
    `name ${device} address ${mac}${namespace ? ` netns ${namespace}` : ''}`;
  const middle = tagger(link, index);
  if (!middle) return [`link add ${side(link.ends[0])} type veth peer ${side(link.ends[1])}`];
  return link.ends.flatMap((end, n) => [
    `link add name ${middle}-${n} type veth peer ${side(end)}`,
    `link set dev ${middle}-${n} up`,
  ]);
}

function linuxBridge({ name, mac, protocol, priority, ageing }: BridgePlan, plan: LabPlan): string[] {
  // The shortest timers that the kernel allows, in hundredths of a second.
  const stp = protocol === 'stp' ? 'forward_delay 200 hello_time 100 max_age 600 stp_state 1' : 'stp_state 0';
  const ports = endsOf(plan)
    .filter(({ end }) => end.node === name)
    .sort((a, b) => a.end.port - b.end.port);
  return [
    `link add name br0 address ${mac} type bridge ${stp} priority ${priority} ageing_time ${ageing * 100} mcast_snooping 0`,
    ...ports.flatMap(({ end, link }) => [
      `link set dev ${end.device} master br0`,
      ...(link.cost ? [`link set dev ${end.device} type bridge_slave cost ${link.cost}`] : []),
    ]),
    'link set dev br0 up',
  ];
}

/** The plan was checked, so its names and addresses are safe in a script. */
export function kernelScript(plan: LabPlan): string {
  const linuxBridges = plan.bridges.filter(({ protocol }) => protocol !== 'rstp');
  const namespaces = [...plan.hosts, ...plan.routers, ...linuxBridges].map(({ name }) => name);
  const lines = [
    'set -e',
    ...batch(
      'ip',
      undefined,
      namespaces.map((name) => `netns add ${name}`),
    ),
  ];
  const endsIn = (namespace?: string) => endsOf(plan).filter(({ end }) => end.namespace === namespace);

  for (const namespace of [undefined, ...namespaces]) {
    const routes = plan.routers.some(({ name }) => name === namespace);
    const ipv6 = routes || endsIn(namespace).some(({ end }) => end.addresses.join().includes(':'));
    // Without IPv6, a quiet lab sends nothing. A new namespace inherits forwarding from the machine.
    const settings = {
      'ipv6/conf/default/disable_ipv6': !ipv6,
      'ipv6/conf/all/forwarding': routes,
      'ipv4/ip_forward': routes,
      'ipv4/conf/all/rp_filter': false,
      'ipv4/conf/default/rp_filter': false,
    };
    const writes = Object.entries(settings).map(
      ([key, on]) => `[ ! -e ${key} ] || echo ${Number(on)} >${key}`,
    );
    lines.push(
      `${namespace ? `ip netns exec ${namespace} ` : ''}sh -ec 'cd /proc/sys/net; ${writes.join('; ')}'`,
    );
  }
  lines.push(...batch('ip', undefined, plan.links.flatMap(cables)));

  for (const namespace of [undefined, ...namespaces]) {
    const ends = endsIn(namespace);
    const bridge = linuxBridges.find(({ name }) => name === namespace);
    // A userspace switch forwards the unfinished checksums that a veth leaves to the hardware.
    for (const { end } of ends.filter(({ end }) => isEdge(end))) {
      lines.push(`ip netns exec ${namespace} ethtool -K ${end.device} tx off >/dev/null`);
    }
    lines.push(
      ...batch('ip', namespace, [
        'link set dev lo up',
        ...(bridge ? linuxBridge(bridge, plan) : []),
        ...ends.flatMap(({ end }) => [`link set dev ${end.device} up`, ...addressing(plan, end)]),
      ]),
    );
  }
  return `${lines.join('\n')}\n`;
}

/** Runs after Open vSwitch has taken its ports, when it resets their queues. */
export function shapingScript(plan: LabPlan): string {
  const lines = endsOf(plan).flatMap(({ end, link }) =>
    link.rate ? batch('tc', end.namespace, shaping(end.device, link.rate)) : [],
  );
  return `set -e\n${lines.join('\n')}\n`;
}

/** The `ovs-vsctl` arguments for legacy bridges, taggers and all ports. The switches themselves come before. */
export function ovsWiring(plan: LabPlan, datapath: string): string[] {
  const commands: string[][] = [];
  const addBridge = (name: string, ...settings: string[]) =>
    commands.push(['add-br', name], ['set', 'Bridge', name, `datapath_type=${datapath}`, ...settings]);

  for (const { name, mac, priority, ageing } of plan.bridges.filter(({ protocol }) => protocol === 'rstp')) {
    const settings = [`rstp-priority=${priority}`, `rstp-address="${mac}"`, `mac-aging-time=${ageing}`];
    addBridge(name, 'rstp_enable=true', ...settings.map((setting) => `other_config:${setting}`));
  }
  for (const [index, link] of plan.links.entries()) {
    const middle = tagger(link, index);
    if (middle) addBridge(middle, 'other_config:forward-bpdu=true');
    for (const [n, end] of link.ends.entries()) {
      if (middle)
        commands.push(['add-port', middle, `${middle}-${n}`, ...(isEdge(end) ? [`tag=${link.vlan}`] : [])]);
      if (end.namespace) continue;
      const settings: string[] = [];
      if (link.rate) {
        // linux-noop: Open vSwitch leaves the port's queueing to the lab.
        commands.push([`--id=@q${index}-${n}`, 'create', 'QoS', 'type=linux-noop']);
        settings.push(`qos=@q${index}-${n}`);
      }
      if (end.kind === 'bridge') {
        settings.push(`other_config:rstp-port-num=${end.port}`);
        if (link.ends.some(isEdge)) settings.push('other_config:rstp-port-admin-edge=true');
        if (link.vlan !== undefined) settings.push(`tag=${link.vlan}`);
        if (link.cost) settings.push(`other_config:rstp-path-cost=${link.cost}`);
      }
      commands.push(['add-port', end.node, end.device, ...settings]);
      commands.push(['set', 'Interface', end.device, `ofport_request=${end.port}`]);
    }
  }
  return commands.flatMap((command) => ['--', ...command]);
}

/** Decides who needs to hear of each packet that a switch hands over. */
import { ArpOp, BROADCAST_MAC, EthType, packetKey, readArp, readEthernet } from '@flowprism/openflow';
import type { Arp, Ethernet, PacketIn } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { Host } from './discovery/hosts.ts';
import type { Network } from './network.ts';
import type { Paths } from './paths/paths.ts';
import { BPDU_MAC } from './discovery/frames.ts';
import { portId } from './switches/ports.ts';
import type { PortId } from './switches/ports.ts';

const GROUP_BIT = 2 ** 40;

/** The parts of the controller that hear of packets. */
interface Hearers extends Pick<Network, 'topology' | 'survey' | 'hosts' | 'addresses' | 'now'> {
  readonly paths: Paths;
  readonly swept: boolean;
  markRouter(host: Host): void;
}
const IPV4_HEADER = { length: 20, destination: 16 };

export function dispatch(controller: Hearers, dpid: Dpid, { inPort, data }: PacketIn): void {
  const frame = readEthernet(data);
  if (!frame) return;
  const { survey, paths } = controller;
  const port = portId(dpid, inPort);
  if (frame.dst === BPDU_MAC) return survey.onBpdu(port, frame, controller.now());
  if (frame.ethType === EthType.LLDP || frame.ethType === EthType.BDDP) {
    const sender = survey.onProbe(port, frame);
    if (sender && frame.ethType === EthType.LLDP) paths.health.heardPort(sender, port, 0);
  } else if (frame.ethType === EthType.ARP) {
    const arp = readArp(frame.payload);
    if (arp) onArp(controller, port, frame, arp);
  } else if (frame.ethType === EthType.IPV4 && !paths.balancer.onPacket(dpid, packetKey(data, inPort))) {
    if (controller.addresses.portOf(frame.dst) === port) onStray(controller, frame);
  }
}

function onArp(controller: Hearers, port: PortId, frame: Ethernet, arp: Arp): void {
  const { addresses, hosts, paths } = controller;
  const { src, dst } = frame;
  const vlan = frame.vlan?.vid ?? 0;
  if (addresses.owns(src)) {
    const sender = addresses.portOf(src);
    if (src === addresses.sounder && dst === BROADCAST_MAC) hosts.sounder.heardBroadcast(port, arp.tha);
    else if (sender && addresses.portOf(dst) === port) paths.health.heardPort(sender, port, vlan);
    return;
  }
  if (arp.spa === 0 || arp.sha !== src || Math.floor(src / GROUP_BIT) % 2 === 1) return;
  const sender = { ip: arp.spa, mac: src, vlan };
  if (!addresses.owns(dst)) {
    hosts.overheard(port, sender);
    paths.seeder.onNativeArp(vlan, dst, arp);
    return;
  }
  if (dst === addresses.sounder) return hosts.sounder.heardAnswer(port, arp.spa);
  const edge = controller.topology.segmentAt(port)?.kind === 'edge';
  if (edge ? dst === addresses.locator : addresses.portOf(dst) === port) {
    hosts.answered(port, sender);
    paths.health.heardHost(port, sender);
  }
  if (!paths.seeder.onArp(port, vlan, dst, arp) && arp.op === ArpOp.REQUEST)
    restore(controller, sender, arp.tpa);
}

/** A packet came to a magnet and no rule took it: its sender has missed a revert, or takes the target for a gateway. */
function onStray(controller: Hearers, frame: Ethernet): void {
  const { hosts, paths } = controller;
  if (frame.payload.length < IPV4_HEADER.length) return;
  const vlan = frame.vlan?.vid ?? 0;
  const ip = frame.payload.readUInt32BE(IPV4_HEADER.destination);
  for (const source of hosts.withMac(frame.src).filter((host) => host.vlan === vlan)) {
    if (paths.seeder.attracts(source, ip) || restore(controller, source, ip)) continue;
    for (const { target, mac } of paths.seeder.of(source)) {
      if (mac === frame.dst) controller.markRouter(target);
    }
  }
}

/** False if the target is no host of ours. Just after a start its path may be about to return, so nothing is done. */
function restore(controller: Hearers, sender: { ip: number; vlan: number }, ip: number): boolean {
  const source = controller.hosts.get(sender);
  const target = controller.hosts.get({ ip, vlan: sender.vlan });
  if (source && target && controller.swept) controller.paths.seeder.revert(source, target);
  return target !== undefined;
}

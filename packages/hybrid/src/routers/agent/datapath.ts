/** How a router presents itself as an OpenFlow datapath. */
import { isDeepStrictEqual } from 'node:util';
import { Capability, PortReason, PortState } from '@flowprism/openflow';
import type {
  ErrorMessage,
  FeaturesReply,
  OpenFlowError,
  PortDesc,
  PortStatus,
  StatsOf,
} from '@flowprism/openflow';
import { ROUTER_DESC } from '../protocol/messages.ts';
import type { Link } from './kernel.ts';

export function features(dpid: bigint, xid: number): FeaturesReply {
  const unused = { buffers: 0, auxiliaryId: 0, actions: 0, ports: [] };
  return { type: 'featuresReply', xid, dpid, tables: 255, capabilities: Capability.FLOW_STATS, ...unused };
}

export function description(name: string): StatsOf<'desc'> {
  return { kind: 'desc', ...ROUTER_DESC, software: 'flowprism router-agent', serial: '', datapath: name };
}

export function portsOf(links: readonly Link[]): PortDesc[] {
  const unknown = {
    config: 0,
    current: 0,
    advertised: 0,
    supported: 0,
    peer: 0,
    currentSpeed: 0,
    maxSpeed: 0,
  };
  return links
    .filter((link) => !link.loopback)
    .map(({ port, mac, name, up }) => ({ port, mac, name, state: up ? 0 : PortState.LINK_DOWN, ...unknown }));
}

export function portChanges(before: readonly Link[], after: readonly Link[]): PortStatus[] {
  const status = (reason: number, port: PortDesc): PortStatus => ({
    type: 'portStatus',
    xid: 0,
    reason,
    port,
  });
  const old = new Map(portsOf(before).map((port) => [port.port, port]));
  const changes = portsOf(after).flatMap((port) => {
    const was = old.get(port.port);
    old.delete(port.port);
    return isDeepStrictEqual(was, port) ? [] : status(was ? PortReason.MODIFY : PortReason.ADD, port);
  });
  return [...changes, ...[...old.values()].map((port) => status(PortReason.DELETE, port))];
}

/** It echoes the 64 bytes of the request that OpenFlow asks for. */
export function refusalMessage({ kind }: OpenFlowError, request: Buffer): ErrorMessage {
  return { type: 'error', xid: request.readUInt32BE(4), kind, data: request.subarray(0, 64) };
}

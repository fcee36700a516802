import type { Dpid } from '@flowprism/policy';

/** A port of an OpenFlow switch, as `DPID:NUMBER`. */
export type PortId = string;

export function portId(dpid: Dpid, port: number): PortId {
  return `${dpid}:${port}`;
}

export function dpidOf(port: PortId): Dpid {
  return port.slice(0, 16);
}

export function numberOf(port: PortId): number {
  return Number(port.slice(17));
}

export function comparePorts(a: PortId, b: PortId): number {
  return dpidOf(a) === dpidOf(b) ? numberOf(a) - numberOf(b) : a < b ? -1 : 1;
}

export function describePort(port: PortId): string {
  return `port ${numberOf(port)} of switch ${dpidOf(port)}`;
}

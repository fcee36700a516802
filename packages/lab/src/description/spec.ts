import type { OpenFlowVersion } from '../ovs/switch.ts';

/** A lab as it is written, in a file or in code. docs/lab.md describes each key. */
export interface LabSpec {
  name?: string;
  /** The controllers of every switch that names none of its own. */
  controller?: string | string[];
  switches?: Record<string, SwitchSpec | null>;
  bridges?: Record<string, BridgeSpec | null>;
  /** A string is the host's address. */
  hosts?: Record<string, HostSpec | string | null>;
  routers?: Record<string, RouterSpec | null>;
  /** An end is `NODE` or `NODE:PORT`. */
  links?: ([string, string] | LinkSpec)[];
}

export interface SwitchSpec {
  dpid?: number | string;
  openflow?: OpenFlowVersion | OpenFlowVersion[];
  controller?: string | string[];
}

export interface BridgeSpec {
  /** `stp` and `none` are Linux bridges; `rstp` is a standalone Open vSwitch bridge. */
  protocol?: 'stp' | 'rstp' | 'none';
  /** The lowest becomes the root. */
  priority?: number;
  /** Seconds for which an idle address stays in the table. */
  ageing?: number;
}

export interface HostSpec {
  ip?: string | string[];
  mac?: string;
  gateway?: string;
}

/** A namespace that forwards IP. */
export interface RouterSpec {
  /** Whether it runs FRR with OSPF on all its links. */
  ospf?: boolean;
  /** Runs `router-agent`, which connects here: `tcp:HOST:PORT`. */
  proxy?: string;
  /** Exports one forwarded packet in this many to the agent, as sFlow. */
  sampling?: number;
}

export interface LinkSpec {
  between: [string, string];
  /** Each way: bits a second, or `10Mbit`. */
  rate?: number | string;
  /** Puts the host or router at one end into this VLAN. */
  vlan?: number;
  /** The spanning-tree cost at a bridge. */
  cost?: number;
  /** Addresses on this link, by host or router. */
  addresses?: Record<string, string | string[]>;
}

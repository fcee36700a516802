import type { FieldName } from '@flowprism/openflow';

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export const STRATEGIES = ['auto', 'pipeline', 'flat'] as const;
export type StrategyChoice = (typeof STRATEGIES)[number];

/** What each kind of message takes from a request budget. */
export interface MessageCosts {
  readonly flow_mod: number;
  readonly packet_out: number;
  readonly group_mod: number;
  readonly meter_mod: number;
  readonly stats: number;
  readonly barrier: number;
}

/** What hardware may do in its CPU: several outputs that are not a flood, a flood, tag changes, or a rewrite. */
export type SlowFeature = 'multiple_outputs' | 'flood' | 'push_pop' | 'ttl' | `set_${FieldName}`;

export interface SwitchSettings {
  readonly strategy: StrategyChoice;
  /** The table in which the proxy's entries begin. By default, the first that can hold them. */
  readonly table?: number;
  /** Whether to believe the limits that the switch states for its fields and actions. */
  readonly tableFeatures: 'use' | 'ignore';
  /** Refuse the rules that can abort Open vSwitch, under whatever name it runs. */
  readonly abortGuard: boolean;
  /** Behind how many VLAN tags the switch still reads a frame's headers, if that is known. */
  readonly vlanLimit?: 1 | 2;
  /** The request budget of all slices together. */
  readonly messagesPerSecond?: number;
  readonly costs: MessageCosts;
  /** The hardware holds a rule that names no ingress port once for each port. */
  readonly expandsIngress: boolean;
  readonly slowPath: readonly SlowFeature[];
  /** What becomes of flows, groups and meters that the proxy did not install. */
  readonly foreignFlows: 'remove' | 'keep';
  /** Queues that exist on the switch already, by slice. */
  readonly queues: ReadonlyMap<string, number>;
  /** Where the proxy may create queues itself. */
  readonly ovsdb?: string;
  /** In bits a second, where the ports do not report their real speed. */
  readonly portSpeed?: number;
  /** The SHA-256 fingerprint of the one certificate that may claim this datapath id. */
  readonly certificate?: string;
}

export const DEFAULT_SWITCH_SETTINGS: SwitchSettings = {
  strategy: 'auto',
  tableFeatures: 'use',
  abortGuard: true,
  costs: { flow_mod: 1, packet_out: 1, group_mod: 1, meter_mod: 1, stats: 1, barrier: 1 },
  expandsIngress: false,
  slowPath: [],
  foreignFlows: 'remove',
  queues: new Map(),
};

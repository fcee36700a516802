import type { Description, Message, Version } from '@flowprism/openflow';
import type { Assignment } from '../datapath/datapath.ts';
import type { Work } from '../work.ts';
import type { Guest } from './guest.ts';
import type { Usage, VirtualSwitch } from './virtual-switch.ts';

/** A limit or a guarantee that this switch cannot give. */
export interface Shortfall {
  readonly slice?: string;
  readonly limit: string;
  readonly reason: string;
}

/**
 * The part of a datapath that depends on what kind of device it is: flow tables for a switch, routes
 * for a router. Handshakes, roles, ports, port statistics, barriers and request limits are not its job.
 */
export interface Driver {
  /** Shown as the switch's strategy, with the reason for choosing it. */
  readonly name: string;
  readonly reason: string;
  /** What guests are told in place of the virtual switch's own description. */
  readonly description?: Description;

  /** Takes the device over, then calls `ready`. Guests come only after that. */
  start(ready: () => void): void;
  /**
   * Calls `change`, which alters the policy, the ports or a slice's port settings, follows it, and calls `applied`.
   * If an earlier change is still on its way to the device, all this comes after it. `next` is the policy that
   * `change` will bring.
   */
  update(change: () => void, applied?: () => void, next?: Assignment): void;
  /** Does ahead what would make `update` slow under this assignment. It changes nothing. */
  prepare?(assignment: Omit<Assignment, 'failed'>): Work;
  /** Called a few times a second. */
  tick(): void;

  /** For the messages that the driver reads where they lie. Returns false for others, which are then decoded. */
  fromSwitchInPlace?(view: DataView, start: number): boolean;
  fromGuestInPlace?(guest: Guest, view: DataView, start: number): boolean;
  /** Each message that is neither port status nor the answer to a request made through `Transactions`. */
  fromSwitch(message: Message): void;
  /** Throws an `OpenFlowError` to refuse. `raw` is the message as sent, and may be kept. */
  fromGuest(guest: Guest, message: Message, raw: Buffer): void;
  /** For a driver that holds requests back, and so must answer barriers itself. */
  barrier?(guest: Guest, message: Message, raw: Buffer): void;

  joined(guest: Guest): void;
  left(guest: Guest): void;
  /** Removes all that the slice installed. */
  purge(slice: VirtualSwitch): void;

  /** The number of tables, the capability bits and, if not all, the 1.0 actions that a guest is told. */
  features(version: Version): {
    readonly tables: number;
    readonly capabilities: number;
    readonly actions?: number;
  };
  /** The one queue that the slice's packets use, if it has one. */
  queueOf(slice: VirtualSwitch): number | undefined;
  usage(slice: VirtualSwitch): Usage;
  shortfalls(): readonly Shortfall[];
  /** The connection is gone, or the proxy is stopping: the device keeps forwarding. */
  close(): void;
}

import { isDeepStrictEqual } from 'node:util';
import { formatPort, PortConfig, PortReason, PortState } from '@flowprism/openflow';
import type { PortDesc, PortMod, PortStatus } from '@flowprism/openflow';
import type { PortSet } from '@flowprism/policy';
import { Refusal } from '../refusal.ts';
import type { Notes } from '../journal/journal.ts';

/** The ports as one slice sees them. What it configures, and what is failed for it, touches no other. */
export class VirtualPorts {
  visible: ReadonlyMap<number, PortDesc> = new Map();
  /** The slice's own config bits, with PORT_DOWN for a simulated failure. Only ports that have some. */
  restrictions: ReadonlyMap<number, number> = new Map();
  readonly #notes: Notes<number>;

  constructor(notes: Notes<number>) {
    this.#notes = notes;
  }

  modify(mod: PortMod): void {
    const port = this.visible.get(mod.port);
    if (!port) throw new Refusal('portModFailed.badPort', `port ${formatPort(mod.port)} is not in the slice`);
    if (port.mac !== mod.mac) throw new Refusal('portModFailed.badHwAddr', "the address is not the port's");
    if (mod.advertise !== 0 && mod.advertise !== port.advertised) {
      throw new Refusal('portModFailed.badAdvertise', 'link speed is shared by all slices');
    }
    const config = (((this.#notes.get(mod.port) ?? 0) & ~mod.mask) | (mod.config & mod.mask)) & 0x7f;
    this.#notes.set(mod.port, config === 0 ? undefined : config);
  }

  /** Recomputes the view, and returns what the guests must be told. */
  refresh(physical: ReadonlyMap<number, PortDesc>, allowed: PortSet, failed?: PortSet): PortStatus[] {
    const visible = new Map<number, PortDesc>();
    const restrictions = new Map<number, number>();
    const changes: PortStatus[] = [];
    for (const [number, real] of physical) {
      if (!allowed.has(number)) continue;
      const config = this.#notes.get(number) ?? 0;
      const restriction = failed?.has(number) ? config | PortConfig.PORT_DOWN : config;
      const state =
        restriction & PortConfig.PORT_DOWN
          ? (real.state | PortState.LINK_DOWN) & ~PortState.LIVE
          : real.state;
      const port = restriction === 0 ? real : { ...real, config: real.config | config, state };
      if (restriction !== 0) restrictions.set(number, restriction);
      visible.set(number, port);
      const known = this.visible.get(number);
      if (known === port || isDeepStrictEqual(known, port)) continue;
      changes.push({ type: 'portStatus', xid: 0, reason: known ? PortReason.MODIFY : PortReason.ADD, port });
    }
    for (const [number, port] of this.visible) {
      if (!visible.has(number)) changes.push({ type: 'portStatus', xid: 0, reason: PortReason.DELETE, port });
    }
    this.visible = visible;
    this.restrictions = restrictions;
    return changes;
  }
}

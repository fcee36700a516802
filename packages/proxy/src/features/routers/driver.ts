import { Malformed, Subtype } from '@flowprism/hybrid';
import type { RouterService } from '@flowprism/hybrid';
import { Capability, fitsMatch10, OF10, OpenFlowError, Role } from '@flowprism/openflow';
import type { Description, Match, Message } from '@flowprism/openflow';
import type { Ownership } from '@flowprism/policy';
import type { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import type { Driver, Shortfall } from '../../engine/virtual/driver.ts';
import type { Guest } from '../../engine/virtual/guest.ts';
import type { Usage, VirtualSwitch } from '../../engine/virtual/virtual-switch.ts';
import type { RouterGuest } from './slicing/router-slice.ts';
import { SlicedRouter } from './slicing/sliced-router.ts';

type Named = Pick<VirtualSwitch, 'name'>;

/** Serves a router's agent where a switch would have its flow tables. */
export class RouterDriver implements Driver {
  readonly name = 'router';
  readonly reason = 'it is a router agent';
  readonly description: Description;
  readonly router: SlicedRouter;
  private readonly guests = new WeakMap<Guest, RouterGuest>();
  private ownership: Ownership;
  private ready: (() => void) | undefined;

  constructor(
    private readonly datapath: SlicedDatapath,
    operator: RouterService,
    private readonly malformed: () => void,
  ) {
    this.description = datapath.facts.description!;
    this.ownership = datapath.ownership;
    this.router = new SlicedRouter(datapath.dpid, datapath.ownership, datapath.outbox, operator);
  }

  /** Guests come once the table is whole: their rights depend on its interfaces. */
  start(ready: () => void): void {
    this.ready = ready;
  }

  update(change: () => void, applied?: () => void): void {
    change();
    if (this.ownership !== this.datapath.ownership)
      this.router.reload((this.ownership = this.datapath.ownership));
    applied?.();
  }

  tick(): void {}

  fromSwitch(message: Message): void {
    try {
      this.router.receive(message);
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      this.malformed();
      return this.datapath.link.close(`a malformed message from the router: ${error.message}`);
    }
    const { ready } = this;
    if (!ready || !this.router.table.synced) return;
    this.ready = undefined;
    ready();
  }

  fromGuest(guest: Guest, message: Message, raw: Buffer): void {
    if (
      guest.role === Role.SLAVE &&
      message.type === 'experimenter' &&
      message.subtype === Subtype.routeMod
    ) {
      throw new OpenFlowError('badRequest.isSlave', 'the connection has the slave role');
    }
    this.sliceOf(guest.slice)?.receive(this.guests.get(guest)!, message, raw);
  }

  barrier(guest: Guest, message: Message, raw: Buffer): void {
    this.fromGuest(guest, message, raw);
  }

  joined(guest: Guest): void {
    const adapted = adapt(guest);
    this.guests.set(guest, adapted);
    this.sliceOf(guest.slice)?.join(adapted);
  }

  left(guest: Guest): void {
    this.sliceOf(guest.slice)?.leave(this.guests.get(guest)!);
    // The hybrid controller starts afresh on each connection, and filters that nobody keeps current do harm.
    if (guest.link.peer === 'hybrid') this.purge(guest.slice);
  }

  purge(slice: Named): void {
    this.sliceOf(slice)?.purge();
  }

  features() {
    return { tables: 1, capabilities: Capability.FLOW_STATS };
  }

  queueOf(): undefined {
    return undefined;
  }

  usage(slice: VirtualSwitch): Usage {
    const flows = this.sliceOf(slice)?.holdings.size ?? 0;
    return { flows, rules: flows, groups: 0, meters: 0 };
  }

  shortfalls(): Shortfall[] {
    return [...this.ownership.shares.values()]
      .filter(({ slice }) => slice.limits.bandwidth)
      .map(({ slice }) => ({
        slice: slice.name,
        limit: 'bandwidth',
        reason: 'a router has no queues or meters',
      }));
  }

  close(): void {
    this.router.close();
  }

  private sliceOf({ name }: Named) {
    return this.router.slices.get(name);
  }
}

/** A 1.0 guest is not shown the ACLs that its version cannot say. */
function adapt(guest: Guest): RouterGuest {
  const sayable = ({ match }: { match: Match }) => guest.version !== OF10 || fitsMatch10(match);
  return {
    version: guest.version,
    congested: () => guest.congested,
    refuse: (error, request, by) => guest.slice.refuse(guest, by, error, request),
    send(message) {
      if (message.type === 'statsReply') {
        const { xid, body } = message;
        guest.sendStats(
          xid,
          body.kind === 'flow' ? { ...body, entries: body.entries.filter(sayable) } : body,
        );
      } else if (
        message.type !== 'flowRemoved' ||
        (sayable(message) && guest.wants('flowRemoved', message.reason))
      ) {
        guest.send(message);
      }
    },
  };
}

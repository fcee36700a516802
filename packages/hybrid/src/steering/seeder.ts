/**
 * Keeps the ARP caches of hosts pointing at magnets and labels.
 *
 * A seed is a unicast request for the host's own address. Unlike a reply or a gratuitous ARP, it creates
 * the entry if there is none, and the host's answer confirms it. The controller itself answers when the
 * host revalidates the entry, so hosts fall back to plain L2 when no controller runs.
 */
import { ArpOp, BROADCAST_MAC } from '@flowprism/openflow';
import type { Arp } from '@flowprism/openflow';
import { arpFrame } from '../discovery/frames.ts';
import { hostKey } from '../discovery/hosts.ts';
import type { Host } from '../discovery/hosts.ts';
import type { HostAddress } from '../discovery/station.ts';
import type { Network } from '../network.ts';
import { SetMap } from '../set-map.ts';
import type { PortId } from '../switches/ports.ts';

/** `source` is to know `target` by `mac`, which leads to `port`. */
export interface Attraction {
  readonly source: Host;
  readonly target: Host;
  readonly port: PortId;
  readonly mac: number;
  /** The target's unicast ARP can reset the entry unseen, so it is refreshed often. */
  readonly exposed: boolean;
}

/** A seed in a host's own address. The host's frames undo it, so it is sent over and over. */
export interface Lure {
  readonly port: PortId;
  readonly frame: Buffer;
  readonly host: Host;
}

/** The native ARP that undoes a seed may still be on its way, so the seed is repeated after these waits. */
const REPEAT_MS = [25, 200];
const RETRY_MS = 500;
const EXPOSED_REFRESH_MS = 1000;

interface Entry<User> {
  attraction: Attraction;
  readonly users: Set<User>;
  confirmed: boolean;
  repeats: number[];
  dueAt: number;
}

function pairKey(source: HostAddress, targetIp: number): string {
  return `${hostKey(source)}>${targetIp}`;
}

export class Seeder<User> {
  seeds = 0;
  private readonly entries = new Map<string, Entry<User>>();
  private readonly byTarget = new SetMap<number, Entry<User>>();
  private readonly bySource = new SetMap<number, Entry<User>>();
  private readonly keysByUser = new Map<User, Set<string>>();
  private readonly reverts = new Map<
    string,
    { source: Host; target: Host; repeats: number[]; dueAt: number }
  >();
  private readonly lures = new Map<User, readonly Lure[]>();
  /** Hosts whose true place the bridges are to be taught again, since frames under way may undo the first lesson. */
  private lessons: { host: Host; at: number }[] = [];
  private luresDueAt = 0;

  /** `onContest` names a user whose pair another has taken; `onRelease` says that a pair is free. */
  constructor(
    private readonly network: Network,
    private readonly events: { onContest(user: User): void; onConfirm(user: User): void; onRelease(): void },
  ) {}

  of(source: HostAddress): Attraction[] {
    return [...this.bySource.get(hostKey(source))].map(({ attraction }) => attraction);
  }

  /** A host has one cache entry for each peer. Returns another user that needs it to hold something else. */
  rival(user: User, { source, target, mac }: Attraction): User | undefined {
    const entry = this.entries.get(pairKey(source, target.ip));
    return entry?.attraction.mac === mac
      ? undefined
      : [...(entry?.users ?? [])].find((other) => other !== user);
  }

  confirmed(user: User): boolean {
    return [...(this.keysByUser.get(user) ?? [])].every((key) => this.entries.get(key)!.confirmed);
  }

  /** Replaces this user's seeds. Hosts that it no longer steers get the real address back. */
  set(user: User, attractions: readonly Attraction[], lures: readonly Lure[]): void {
    const keys = new Set(attractions.map((attraction) => this.attract(user, attraction)));
    for (const key of this.keysByUser.get(user) ?? []) if (!keys.has(key)) this.release(user, key);
    if (keys.size > 0) this.keysByUser.set(user, keys);
    else this.keysByUser.delete(user);

    const before = this.lures.get(user) ?? [];
    if (lures.length > 0) this.lures.set(user, lures);
    else this.lures.delete(user);
    for (const { port, frame, host } of before) {
      if (lures.some((lure) => lure.port === port && lure.frame.equals(frame))) continue;
      this.network.hosts.reteach(host);
      this.lessons.push(...REPEAT_MS.map((wait) => ({ host, at: this.network.now() + wait })));
    }
    for (const { port, frame } of lures) this.send(port, frame, true);
  }

  /** An ARP frame that a host sent to one of our addresses. False if no attraction explains it. */
  onArp(port: PortId, vlan: number, dst: number, arp: Arp): boolean {
    const entry = this.entries.get(pairKey({ ip: arp.spa, vlan }, arp.tpa));
    if (!entry) return false;
    const { attraction } = entry;
    if (attraction.mac !== dst || attraction.port !== port) {
      if (arp.op === ArpOp.REQUEST) this.seed(entry, true);
    } else if (arp.op === ArpOp.REQUEST) {
      const answer = {
        op: ArpOp.REPLY,
        dst: arp.sha,
        src: dst,
        vlan,
        spa: arp.tpa,
        tha: arp.sha,
        tpa: arp.spa,
      };
      this.network.outbox.send(port, arpFrame(answer));
    } else if (!entry.confirmed) {
      entry.confirmed = true;
      if (entry.repeats.length === 0) entry.dueAt = this.network.now() + this.refreshMs(entry);
      for (const user of entry.users) this.events.onConfirm(user);
    }
    return true;
  }

  /** ARP between real addresses resets the entry for its sender, and its answer the one for its target. */
  onNativeArp(vlan: number, dst: number, { spa, tpa }: Arp): void {
    const listeners = dst === BROADCAST_MAC ? this.byTarget.get(hostKey({ ip: spa, vlan })) : [];
    const pair = [pairKey({ ip: spa, vlan }, tpa), pairKey({ ip: tpa, vlan }, spa)];
    for (const entry of new Set([...listeners, ...pair.flatMap((key) => this.entries.get(key) ?? [])])) {
      this.renew(entry, false);
    }
  }

  attracts(source: HostAddress, targetIp: number): boolean {
    return this.entries.has(pairKey(source, targetIp));
  }

  reseedAll(): void {
    for (const entry of this.entries.values()) entry.dueAt = 0;
  }

  /** Gives `source` the real address of `target`, by every port that may still reach it. */
  revert(source: Host, target: Host): void {
    const key = pairKey(source, target.ip);
    if (this.reverts.get(key)?.repeats.length) return;
    this.reverts.set(key, { source, target, repeats: [...REPEAT_MS], dueAt: 0 });
    this.sendRevert(key, this.network.now());
  }

  tick(now: number): void {
    for (const entry of this.entries.values()) if (entry.dueAt <= now) this.seed(entry, false);
    for (const [key, { dueAt }] of this.reverts) if (dueAt <= now) this.sendRevert(key, now);
    for (const { host, at } of this.lessons) if (at <= now) this.network.hosts.reteach(host);
    this.lessons = this.lessons.filter(({ at }) => at > now);
    if (this.luresDueAt > now) return;
    this.luresDueAt = now + this.network.settings.probeMs;
    for (const { port, frame } of [...this.lures.values()].flat()) this.send(port, frame, false);
  }

  private attract(user: User, attraction: Attraction): string {
    const key = pairKey(attraction.source, attraction.target.ip);
    const entry = this.entries.get(key) ?? {
      attraction,
      users: new Set(),
      confirmed: false,
      repeats: [],
      dueAt: 0,
    };
    const { mac, port, source } = entry.attraction;
    const same =
      entry.users.size > 0 &&
      mac === attraction.mac &&
      port === attraction.port &&
      source.mac === attraction.source.mac;
    entry.attraction = attraction;
    entry.users.add(user);
    if (same) return key;
    this.entries.set(key, entry);
    this.byTarget.add(hostKey(attraction.target), entry);
    this.bySource.add(hostKey(attraction.source), entry);
    this.reverts.delete(key);
    entry.confirmed = false;
    this.renew(entry, true);
    for (const other of entry.users) if (other !== user) this.events.onContest(other);
    return key;
  }

  private release(user: User, key: string): void {
    const entry = this.entries.get(key)!;
    entry.users.delete(user);
    this.events.onRelease();
    if (entry.users.size > 0) return;
    const { source, target } = entry.attraction;
    this.entries.delete(key);
    this.byTarget.delete(hostKey(target), entry);
    this.bySource.delete(hostKey(source), entry);
    this.revert(source, target);
    // The source answers the revert to the target itself, which undoes a seed in the other direction.
    const back = this.entries.get(pairKey(target, source.ip));
    if (back) Object.assign(back, { repeats: [...REPEAT_MS, RETRY_MS], dueAt: 0 });
  }

  private renew(entry: Entry<User>, urgent: boolean): void {
    entry.repeats = [...REPEAT_MS];
    this.seed(entry, urgent);
  }

  private seed(entry: Entry<User>, urgent: boolean): void {
    const { source, target, port, mac } = entry.attraction;
    const wait = entry.repeats.shift() ?? (entry.confirmed ? this.refreshMs(entry) : RETRY_MS);
    entry.dueAt = this.network.now() + wait;
    this.send(
      port,
      arpFrame({ dst: source.mac, src: mac, vlan: source.vlan, spa: target.ip, tpa: source.ip }),
      urgent,
    );
  }

  private refreshMs({ attraction }: Entry<User>): number {
    return Math.min(this.network.settings.refreshMs, attraction.exposed ? EXPOSED_REFRESH_MS : Infinity);
  }

  private sendRevert(key: string, now: number): void {
    const { topology, addresses, hosts, outbox, isolation } = this.network;
    const revert = this.reverts.get(key)!;
    const source = hosts.get(revert.source) ?? revert.source;
    const target = hosts.get(revert.target) ?? revert.target;
    const { kind, ports = [] } = topology.segmentAt(source.port) ?? {};
    for (const port of ports) {
      const src = kind === 'edge' ? addresses.locator : addresses.magnet(port);
      const seed = { dst: source.mac, src, sha: target.mac, vlan: source.vlan, spa: target.ip };
      let frame = arpFrame({ ...seed, tpa: source.ip });
      // Another slice may have taken the source's address. An announcement does not name it.
      if (isolation?.owns(port, frame) === false) frame = arpFrame({ ...seed, tpa: target.ip });
      this.send(port, frame, revert.dueAt === 0);
    }
    const wait = revert.repeats.shift();
    revert.dueAt = now + (wait ?? Infinity);
    if (wait !== undefined) return;
    // No answer comes to us, so it is over when the switches have sent it, or have left the topology.
    void outbox.flushed(...ports).then((sent) => {
      if (!sent) revert.dueAt = this.network.now() + RETRY_MS;
      else if (this.reverts.get(key) === revert) this.reverts.delete(key);
    });
  }

  private send(port: PortId, frame: Buffer, urgent: boolean): void {
    const { outbox } = this.network;
    if (urgent ? outbox.send(port, frame) : outbox.post(port, frame)) this.seeds++;
  }
}

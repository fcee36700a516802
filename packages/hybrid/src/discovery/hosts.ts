/**
 * Finds hosts. An ARP heard on a host port places its sender. In a region it is only a hint, since the
 * frame may have been flooded there: the host is in the region if it answers a probe sent into it.
 */
import { BROADCAST_MAC, formatIpv4 } from '@flowprism/openflow';
import { SetMap } from '../set-map.ts';
import type { Addresses } from '../steering/addresses.ts';
import type { Outbox } from '../switches/outbox.ts';
import { comparePorts, describePort, dpidOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { arpFrame } from './frames.ts';
import type { Segment } from './segments.ts';
import { Sounder } from './sounder.ts';
import type { HostAddress, Station } from './station.ts';
import type { Topology } from './topology.ts';

export const MAX_HOSTS = 16_384;
const RECHECK_MS = 60_000;
const RETRY_MS = 2000;
const MAX_UNANSWERED = 5;
/** The waits between soundings of a host. They start again when its place changes. */
const SOUNDING_MS = [1000, 4000, 15_000, 60_000];
/** A host that this many soundings have failed to place is reported. */
const PATIENT_SOUNDINGS = 3;
const MAX_PROBLEMS = 20;
const SEARCH_MS = { first: 250, last: 4000 };

export interface Host extends Station {
  /** The OpenFlow port nearest to it. */
  readonly port: PortId;
}

interface HostRecord {
  host: Host;
  /** The ports at which it has answered. */
  ports: Set<PortId>;
  /** False until its answer has shown its nearest port. */
  placed: boolean;
  /** Since its place or its region last changed. */
  soundings: number;
  soundAt: number;
  unanswered: number;
  dueAt: number;
}

interface Context {
  readonly topology: Topology;
  readonly outbox: Outbox;
  readonly addresses: Addresses;
}

export function hostKey({ ip, vlan }: HostAddress): number {
  return vlan * 2 ** 32 + ip;
}

export class Hosts {
  onChange: (host: Host) => void = () => {};
  readonly sounder: Sounder;
  private readonly records = new Map<number, HostRecord>();
  private readonly macs = new SetMap<number, number>();
  private readonly searches = new Map<number, HostAddress & { dueAt: number; wait: number; until: number }>();
  private now = 0;

  constructor(private readonly context: Context) {
    this.sounder = new Sounder(context, (station, ports, nearest) => this.sounded(station, ports, nearest));
  }

  get(address: HostAddress): Host | undefined {
    const record = this.records.get(hostKey(address));
    return record?.placed ? record.host : undefined;
  }

  all(): Host[] {
    return [...this.records.values()].filter(({ placed }) => placed).map(({ host }) => host);
  }

  /** Some host has answered, and its first sounding is still under way. */
  get placing(): boolean {
    return [...this.records.values()].some(({ placed, soundings }) => !placed && soundings === 0);
  }

  get problems(): string[] {
    return [...this.records.values()]
      .filter(({ placed, soundings }) => !placed && soundings >= PATIENT_SOUNDINGS)
      .slice(0, MAX_PROBLEMS)
      .map(
        ({ host }) =>
          `host ${formatIpv4(host.ip)} is in the legacy region at ${describePort(host.port)}, but does not answer the probes that find its nearest port; see that the region's switches pass them`,
      );
  }

  withMac(mac: number): Host[] {
    return [...this.macs.get(mac)].map((key) => this.records.get(key)!.host);
  }

  /** Asks every segment for a host that has not spoken, for a while or until it answers. */
  search({ ip, vlan }: HostAddress, forMs: number): void {
    const key = hostKey({ ip, vlan });
    if (this.records.has(key)) return;
    const search = this.searches.get(key) ?? { ip, vlan, dueAt: 0, wait: SEARCH_MS.first, until: 0 };
    search.until = Math.max(search.until, this.now + forMs);
    if (this.searches.size < MAX_HOSTS) this.searches.set(key, search);
  }

  /** An ARP frame between hosts passed this port. */
  overheard(port: PortId, sender: Station): void {
    const { topology } = this.context;
    const segment = topology.segmentAt(port);
    if (segment?.kind === 'edge') return this.answered(port, sender);
    if (segment?.kind !== 'region') return;
    const known = this.records.get(hostKey(sender))?.host;
    const home = known?.mac === sender.mac ? topology.segmentAt(known.port) : undefined;
    if (!home || topology.towards(home).get(dpidOf(port)) !== port)
      void this.ask(segment, sender, sender.mac);
  }

  /** The host answered a frame that we sent from this port. */
  answered(port: PortId, station: Station): void {
    const { topology } = this.context;
    const segment = topology.segmentAt(port);
    const key = hostKey(station);
    const known = this.records.get(key);
    if (!segment || segment.kind === 'link' || (!known && this.records.size >= MAX_HOSTS)) return;
    if (known?.host.mac === station.mac && topology.segmentAt(known.host.port) === segment) {
      known.ports.add(port);
      Object.assign(known, { unanswered: 0, dueAt: this.now + RECHECK_MS });
      return;
    }
    if (known) this.forget(known);
    const host = { ip: station.ip, vlan: station.vlan, mac: station.mac, port };
    const placed = segment.ports.length === 1;
    this.records.set(key, {
      host,
      ports: new Set([port]),
      placed,
      soundings: 0,
      soundAt: placed ? Infinity : 0,
      unanswered: 0,
      dueAt: this.now + RECHECK_MS,
    });
    this.macs.add(host.mac, key);
    this.searches.delete(key);
    if (placed) this.onChange(host);
  }

  /** Moves each host off a port that has gone, and finds it anew in a region that has changed. */
  topologyChanged(before: Topology): void {
    const { topology } = this.context;
    for (const record of [...this.records.values()]) {
      const { host } = record;
      const port = [host.port, ...[...record.ports].sort(comparePorts)].find((at) => topology.place(at));
      if (port === undefined) {
        this.forget(record);
        this.search(host, RECHECK_MS);
        continue;
      }
      if (port !== host.port) this.onChange((record.host = { ...host, port }));
      const segment = topology.segmentAt(port)!;
      const ports = before.segmentAt(host.port)?.ports ?? [];
      if (ports.join() === segment.ports.join()) continue;
      for (const part of new Set([segment, ...ports.map((at) => topology.segmentAt(at))])) {
        if (part) void this.ask(part, host, BROADCAST_MAC);
      }
      Object.assign(record, { soundings: 0, soundAt: 0 });
    }
    for (const search of this.searches.values()) Object.assign(search, { dueAt: 0, wait: SEARCH_MS.first });
  }

  /**
   * Corrects the bridges of every region after the way to a host has changed, or after seeds in its own
   * address have misled them. In its own region the host's answers do that; elsewhere we speak for it.
   */
  reteach(host: Host): void {
    const { topology, outbox } = this.context;
    const home = topology.segmentAt(host.port);
    if (!home) return;
    if (home.kind === 'region') void this.ask(home, host, BROADCAST_MAC);
    const route = topology.towards(home);
    for (const { kind, ports } of topology.segments) {
      const entry = ports.find((port) => topology.tree.has(port) && route.get(dpidOf(port)) !== port);
      if (kind !== 'region' || entry === undefined || !route.has(dpidOf(entry))) continue;
      outbox.post(entry, arpFrame({ dst: BROADCAST_MAC, src: host.mac, vlan: host.vlan, tpa: host.ip }));
    }
  }

  tick(now: number): void {
    this.now = now;
    const { topology } = this.context;
    for (const record of this.records.values()) {
      if (record.soundAt <= now) this.sound(record);
      if (record.dueAt > now) continue;
      if (record.unanswered >= MAX_UNANSWERED) this.forget(record);
      else void this.recheck(record);
    }
    this.sounder.tick(now);
    for (const [key, search] of this.searches) {
      if (search.until < now) this.searches.delete(key);
      if (search.until < now || search.dueAt > now) continue;
      search.dueAt = now + search.wait;
      search.wait = Math.min(2 * search.wait, SEARCH_MS.last);
      for (const segment of topology.segments) void this.ask(segment, search, BROADCAST_MAC);
    }
  }

  /** Settles when the probes have had their turn; false if one was not taken. */
  private async ask({ kind, ports }: Segment, { ip, vlan }: HostAddress, dst: number): Promise<boolean> {
    const { outbox, addresses } = this.context;
    const probes = (kind === 'link' ? [] : ports).map((port) => {
      const src = kind === 'edge' ? addresses.locator : addresses.magnet(port);
      return outbox.posted(port, arpFrame({ dst, src, vlan, tpa: ip }));
    });
    return (await Promise.all(probes)).every(Boolean);
  }

  /** A probe counts as unanswered only once the switches have confirmed it. */
  private async recheck(record: HostRecord): Promise<void> {
    const { topology, outbox } = this.context;
    const { host } = record;
    const segment = topology.segmentAt(host.port)!;
    record.dueAt = Infinity;
    const sent = (await this.ask(segment, host, host.mac)) && (await outbox.flushed(...segment.ports));
    if (record.dueAt !== Infinity) return;
    record.dueAt = this.now + RETRY_MS;
    if (sent) record.unanswered++;
  }

  private sound(record: HostRecord): void {
    const segment = this.context.topology.segmentAt(record.host.port)!;
    record.soundAt = Infinity;
    if (segment.ports.length > 1) this.sounder.request(segment, record.host);
    else this.place(record, record.host.port);
  }

  private sounded(station: Station, ports: readonly PortId[], nearest?: PortId): void {
    const record = this.records.get(hostKey(station));
    if (record?.host.mac !== station.mac) return;
    // A region that has changed meanwhile is sounded anew.
    if (this.context.topology.segmentAt(record.host.port)?.ports.join() !== ports.join()) return;
    if (nearest !== undefined) this.place(record, nearest);
    const wait = SOUNDING_MS[Math.min(record.soundings++, record.placed ? SOUNDING_MS.length - 1 : 1)]!;
    // On a common beat, so that one sounding serves many hosts.
    record.soundAt = Math.round(this.now / wait + 1) * wait;
  }

  private place(record: HostRecord, port: PortId): void {
    if (record.placed && port === record.host.port) return;
    Object.assign(record, { placed: true, soundings: 0 });
    this.onChange((record.host = { ...record.host, port }));
  }

  private forget({ host }: HostRecord): void {
    this.records.delete(hostKey(host));
    this.macs.delete(host.mac, hostKey(host));
    this.onChange(host);
  }
}

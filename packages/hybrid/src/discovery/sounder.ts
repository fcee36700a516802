/**
 * Finds which port of a region a host is nearest to, from the bridges' own learning.
 *
 * 1. The first port broadcasts from the sounding address, so every bridge points that address at it.
 * 2. Each other port sends one frame from and to that address. Its own bridge learns and filters it.
 * 3. The host is asked to answer to that address. The first attached bridge on its way takes the answer.
 */
import { ArpOp, BROADCAST_MAC } from '@flowprism/openflow';
import type { Addresses } from '../steering/addresses.ts';
import type { Outbox } from '../switches/outbox.ts';
import type { PortId } from '../switches/ports.ts';
import { arpFrame } from './frames.ts';
import type { Station } from './hosts.ts';
import type { Segment } from './segments.ts';

/** How long a step waits for ports or hosts that do not answer. */
const STEP_MS = 500;

interface Sounding {
  readonly ports: readonly PortId[];
  readonly vlan: number;
  /** By IP address. */
  readonly stations: Map<number, Station>;
  step: 'queued' | 'broadcast' | 'teaching' | 'asking';
  unheard: Set<PortId>;
  deadline: number;
}

export class Sounder {
  /** One runs at a time, since VLANs may share a bridge's table. */
  private readonly queue: Sounding[] = [];
  private now = 0;

  constructor(
    private readonly context: { readonly outbox: Outbox; readonly addresses: Addresses },
    private readonly report: (station: Station, nearest: PortId | undefined) => void,
  ) {}

  request({ ports }: Segment, station: Station): void {
    const { vlan } = station;
    let sounding = this.queue.find(
      (other) => other.step === 'queued' && other.vlan === vlan && other.ports.join() === ports.join(),
    );
    if (!sounding) {
      sounding = { ports, vlan, stations: new Map(), step: 'queued', unheard: new Set(), deadline: Infinity };
      this.queue.push(sounding);
    }
    sounding.stations.set(station.ip, station);
  }

  tick(now: number): void {
    this.now = now;
    const sounding = this.queue[0];
    if (sounding?.step === 'queued') this.broadcast(sounding);
    else if (!sounding || sounding.deadline > now) return;
    else if (sounding.step === 'broadcast') void this.teach(sounding);
    else {
      this.queue.shift();
      for (const station of sounding.stations.values()) this.report(station, undefined);
    }
  }

  heardBroadcast(port: PortId): void {
    const sounding = this.queue[0];
    if (sounding?.step !== 'broadcast' || !sounding.unheard.delete(port)) return;
    if (sounding.unheard.size === 0) void this.teach(sounding);
  }

  heardAnswer(port: PortId, ip: number): void {
    const sounding = this.queue[0];
    const station = sounding?.stations.get(ip);
    if (sounding?.step !== 'asking' || !station || !sounding.ports.includes(port)) return;
    sounding.stations.delete(ip);
    if (sounding.stations.size === 0) this.queue.shift();
    this.report(station, port);
  }

  private frame({ vlan, stations }: Sounding, dst: number): Buffer {
    const [tpa = 0] = stations.keys();
    // A reply, which nobody answers. It names a host only so as to fall inside a flowspace of addresses.
    return arpFrame({ dst, src: this.context.addresses.sounder, vlan, tpa, op: ArpOp.REPLY });
  }

  private broadcast(sounding: Sounding): void {
    const [first, ...others] = sounding.ports;
    Object.assign(sounding, { step: 'broadcast', unheard: new Set(others), deadline: this.now + STEP_MS });
    this.context.outbox.send(first!, this.frame(sounding, BROADCAST_MAC));
  }

  private async teach(sounding: Sounding): Promise<void> {
    const { outbox, addresses } = this.context;
    const [first, ...others] = sounding.ports;
    Object.assign(sounding, { step: 'teaching', deadline: Infinity });
    for (const port of others) outbox.send(port, this.frame(sounding, addresses.sounder));
    await Promise.all(others.map((port) => outbox.flushed(port)));
    const extend = () => (sounding.deadline = this.now + STEP_MS);
    sounding.step = 'asking';
    extend();
    for (const { mac, ip, vlan } of sounding.stations.values()) {
      const src = addresses.magnet(first!);
      outbox.post(first!, arpFrame({ dst: mac, src, sha: addresses.sounder, vlan, tpa: ip }), extend);
    }
  }
}

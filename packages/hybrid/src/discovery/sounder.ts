/**
 * Finds which port of a region a host is nearest to, from the bridges' own learning.
 *
 * 1. The first port broadcasts from the sounding address, so every bridge points that address at it.
 * 2. Each other port sends one frame from and to that address. Its own bridge learns and filters it.
 * 3. The host is asked to answer to that address. The first attached bridge on its way takes the answer.
 *
 * The answer means something only if the steps came in this order, so each waits for the switches to
 * confirm the one before. A sounding that a late frame or a lost switch may have upset places nobody.
 */
import { ArpOp, BROADCAST_MAC } from '@flowprism/openflow';
import type { Addresses } from '../steering/addresses.ts';
import type { Outbox } from '../switches/outbox.ts';
import { dpidOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { arpFrame } from './frames.ts';
import type { Segment } from './segments.ts';
import type { Station } from './station.ts';

/** How long a step waits for frames that its switch has sent. It grows while frames are seen to come later. */
const PATIENCE_MS = { least: 500, most: 16_000 };

interface Sounding {
  readonly ports: readonly PortId[];
  readonly vlan: number;
  /** By IP address. */
  readonly stations: Map<number, Station>;
}

interface Attempt {
  /** Tells its broadcast from those of earlier attempts. */
  readonly serial: number;
  step: 'broadcast' | 'teaching' | 'asking';
  readonly unheard: Set<PortId>;
  /** By IP address, the ports that the answer reached. Several mean that a bridge flooded it. */
  readonly answers: Map<number, Set<PortId>>;
  upset: boolean;
}

export class Sounder {
  /** One runs at a time, since VLANs may share a bridge's table. */
  private readonly queue: Sounding[] = [];
  private running?: Sounding & Attempt;
  private waiting?: { readonly until: number; done(): boolean; resume(): void };
  private serial = 0;
  private patienceMs = PATIENCE_MS.least;
  private sawLateFrame = false;
  private now = 0;

  /** `report` hears of each station that was requested: `nearest` of `ports`, or undefined if that is not known. */
  constructor(
    private readonly context: { readonly outbox: Outbox; readonly addresses: Addresses },
    private readonly report: (station: Station, ports: readonly PortId[], nearest?: PortId) => void,
  ) {}

  request({ ports }: Segment, station: Station): void {
    const { vlan } = station;
    let sounding = this.queue.find((other) => other.vlan === vlan && other.ports.join() === ports.join());
    if (!sounding) this.queue.push((sounding = { ports, vlan, stations: new Map() }));
    sounding.stations.set(station.ip, station);
  }

  tick(now: number): void {
    this.now = now;
    if (this.waiting && this.waiting.until <= now) this.waiting.resume();
    const next = this.running ? undefined : this.queue.shift();
    if (next) void this.run(next);
  }

  heardBroadcast(port: PortId, serial: number): void {
    const { running } = this;
    if (running?.serial === serial && running.step === 'broadcast') running.unheard.delete(port);
    else {
      // It may have undone the teaching.
      if (running && running.step !== 'broadcast' && running.ports.includes(port)) running.upset = true;
      this.sawLateFrame = true;
    }
    if (this.waiting?.done()) this.waiting.resume();
  }

  heardAnswer(port: PortId, ip: number): void {
    const { running } = this;
    if (running?.step === 'asking' && running.stations.has(ip) && running.ports.includes(port))
      running.answers.set(ip, (running.answers.get(ip) ?? new Set<PortId>()).add(port));
    else this.sawLateFrame = true;
    if (this.waiting?.done()) this.waiting.resume();
  }

  private async run(sounding: Sounding): Promise<void> {
    const { ports, stations } = sounding;
    const attempt: Sounding & Attempt = {
      ...sounding,
      serial: ++this.serial,
      step: 'broadcast',
      unheard: new Set(ports.slice(1)),
      answers: new Map(),
      upset: false,
    };
    this.running = attempt;
    const confirmed =
      (await this.broadcast(attempt)) && (await this.teach(attempt)) && (await this.ask(attempt));
    this.running = undefined;
    if (this.sawLateFrame) this.patienceMs = Math.min(2 * this.patienceMs, PATIENCE_MS.most);
    else if (attempt.answers.size > 0) this.patienceMs = Math.max(this.patienceMs / 2, PATIENCE_MS.least);
    this.sawLateFrame = false;
    for (const station of stations.values()) {
      const [nearest, another] = attempt.answers.get(station.ip) ?? [];
      this.report(station, ports, confirmed && !attempt.upset && !another ? nearest : undefined);
    }
  }

  /** A port may never hear it, for one that lacks the VLAN. */
  private async broadcast(attempt: Sounding & Attempt): Promise<boolean> {
    const { ports, unheard } = attempt;
    this.context.outbox.send(ports[0]!, this.frame(attempt, BROADCAST_MAC));
    return this.listen(ports, () => unheard.size === 0);
  }

  /** Switch by switch, so that of two ports on one bridge the same one wins each time. */
  private async teach(attempt: Sounding & Attempt): Promise<boolean> {
    const { outbox, addresses } = this.context;
    attempt.step = 'teaching';
    const others = attempt.ports.slice(1);
    for (const [i, port] of others.entries()) {
      if (!outbox.send(port, this.frame(attempt, addresses.sounder))) return false;
      if (dpidOf(others[i + 1] ?? '') !== dpidOf(port) && !(await outbox.flushed(port))) return false;
    }
    return true;
  }

  private async ask(attempt: Sounding & Attempt): Promise<boolean> {
    const { outbox, addresses } = this.context;
    const { ports, stations, answers } = attempt;
    attempt.step = 'asking';
    const from = { src: addresses.magnet(ports[0]!), sha: addresses.sounder };
    await Promise.all(
      [...stations.values()].map(({ mac, ip, vlan }) =>
        outbox.posted(ports[0]!, arpFrame({ ...from, dst: mac, vlan, tpa: ip })),
      ),
    );
    return this.listen(ports, () => answers.size === stations.size);
  }

  /** Waits for what the first port has sent to be heard. True once all that the switches have caught is in. */
  private async listen(ports: readonly PortId[], done: () => boolean): Promise<boolean> {
    const { outbox } = this.context;
    if (!(await outbox.flushed(ports[0]!))) return false;
    if (!done()) {
      await new Promise<void>(
        (resume) => (this.waiting = { until: this.now + this.patienceMs, done, resume }),
      );
      this.waiting = undefined;
    }
    return outbox.flushed(...ports);
  }

  private frame({ vlan, stations, serial }: Sounding & Attempt, dst: number): Buffer {
    const [tpa = 0] = stations.keys();
    // A reply, which nobody answers. It names a host only so as to fall inside a flowspace of addresses.
    return arpFrame({ dst, src: this.context.addresses.sounder, vlan, tpa, tha: serial, op: ArpOp.REPLY });
  }
}

import { Port, type PortStats } from '@flowprism/openflow';
import type { Channel } from '../../switches/channel.ts';
import { type PortId, portId } from '../../switches/ports.ts';
import { RateMeter } from './rate.ts';

const COUNTERS = [
  'txBytes',
  'rxBytes',
  'txPackets',
  'rxPackets',
  'txDropped',
  'rxErrors',
] as const satisfies (keyof PortStats)[];
type Meters = Record<(typeof COUNTERS)[number], RateMeter>;

/** Packets by which the two ends of a quiet link may differ without any being lost. */
const STRAY_PACKETS = 4;
/** The readings over which the uncertainty of their times is remembered. */
const LATENCIES_KEPT = 32;

/** Load and loss from the switches' port statistics. */
export class PortCounters {
  /** By switch, so that a switch that reconnects starts afresh. */
  private readonly switches = new WeakMap<Channel, { ports: Map<PortId, Meters>; latencies: number[] }>();

  constructor(
    private readonly channelOf: (port: PortId) => Channel | undefined,
    private readonly now: () => number,
  ) {}

  async poll(channel: Channel): Promise<void> {
    const asked = this.now();
    const parts = await channel.stats({ kind: 'port', port: Port.ANY });
    const answered = this.now();
    const before = this.switches.get(channel);
    const ports = new Map<PortId, Meters>();
    for (const entry of parts.flatMap(({ entries }) => entries)) {
      const port = portId(channel.dpid, entry.port);
      const meters =
        before?.ports.get(port) ??
        (Object.fromEntries(COUNTERS.map((name) => [name, new RateMeter()])) as Meters);
      for (const name of COUNTERS) meters[name].record((asked + answered) / 2, entry[name]);
      ports.set(port, meters);
    }
    this.switches.set(channel, {
      ports,
      latencies: [...(before?.latencies ?? []), answered - asked].slice(-LATENCIES_KEPT),
    });
  }

  /** Bits a second. Port counters rise before flow counters do, and a flow must not be taken for its own rival. */
  load(port: PortId, side: 'tx' | 'rx'): number {
    return 8 * (this.meters(port)?.[`${side}Bytes`].sustained ?? 0);
  }

  /** What the two ports own up to: drops at the one, and damaged frames at the other. */
  lossAtEnds(from: PortId | undefined, to: PortId | undefined): number {
    const [near, far] = [from && this.meters(from), to && this.meters(to)];
    return Math.max(
      near ? shareLost(near.txDropped, near.txPackets) : 0,
      far ? shareLost(far.rxErrors, far.rxPackets) : 0,
    );
  }

  /**
   * For a plain link: what one end sent and the other did not receive. The ends are not read at one instant,
   * so whatever could have been under way between the readings is let off.
   */
  lossBetween(from: PortId, to: PortId, delayMs: number): number {
    const [sent, received] = [this.meters(from)?.txPackets, this.meters(to)?.rxPackets];
    if (!sent?.perSecond || !received?.perSecond) return 0;
    const latencies = [from, to].flatMap((port) => this.stateOf(port)!.latencies);
    const doubt = (2 * (Math.max(...latencies) + delayMs)) / 1000 + STRAY_PACKETS / sent.perSecond;
    const unequalWindows = Math.abs(sent.seconds - received.seconds);
    return Math.max(
      0,
      1 -
        received.perSecond / sent.perSecond -
        (doubt + unequalWindows) / Math.min(sent.seconds, received.seconds),
    );
  }

  private stateOf(port: PortId) {
    const channel = this.channelOf(port);
    return channel && this.switches.get(channel);
  }

  private meters(port: PortId): Meters | undefined {
    return this.stateOf(port)?.ports.get(port);
  }
}

function shareLost(lost: RateMeter, passed: RateMeter): number {
  const counted = lost.perSecond - STRAY_PACKETS / (lost.seconds || 1);
  return counted > 0 ? counted / (lost.perSecond + passed.perSecond) : 0;
}

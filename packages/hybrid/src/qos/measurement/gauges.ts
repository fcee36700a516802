import type { Network } from '../../network.ts';
import { dpidOf, numberOf, type PortId } from '../../switches/ports.ts';
import type { QosSettings } from '../slas/settings.ts';
import { PortCounters } from './port-counters.ts';
import { Prober } from './prober.ts';
import { type Lane, reversed, type Stretch, Stretches } from './stretches.ts';

/** For a port that reports no speed and has none in the slice file. */
const ASSUMED_RATE = 1e9;
/** Of the slice's limits on messages and packet-ins, measurement takes at most this share. */
const SHARE_OF_LIMITS = 0.2;
const MOST_MESSAGES_PER_SECOND = 200;
/** Besides its probes, a switch gets a barrier and two requests for statistics in each round. */
const OTHER_MESSAGES = 3;

export interface Reading {
  readonly state: 'unknown' | 'up' | 'down';
  readonly delayMs: number;
  readonly loss: number;
}

/** All that is measured of the network, and what follows from it for a stretch or a lane. */
export class Gauges {
  readonly prober: Prober;
  readonly counters: PortCounters;
  private current?: Stretches;

  constructor(
    private readonly network: Network,
    private readonly settings: () => QosSettings,
  ) {
    this.prober = new Prober(network);
    this.counters = new PortCounters(
      (port) => network.switches.get(dpidOf(port)),
      () => network.now(),
    );
  }

  get stretches(): Stretches {
    if (this.current?.topology !== this.network.topology) this.current = new Stretches(this.network.topology);
    return this.current;
  }

  /** The time between rounds: as set, or longer where the slice's rate limits ask for it. */
  get intervalMs(): number {
    const { messagesPerSecond = Infinity, newFlowsPerSecond = Infinity } = this.network.slice.limits;
    const allowed = Math.min(
      MOST_MESSAGES_PER_SECOND,
      SHARE_OF_LIMITS * Math.min(messagesPerSecond, newFlowsPerSecond),
    );
    const probes = new Map<string, number>();
    for (const [from] of this.probedPairs()) probes.set(dpidOf(from), (probes.get(dpidOf(from)) ?? 0) + 1);
    return Math.max(
      this.settings().intervalMs,
      (1000 * (Math.max(0, ...probes.values()) + OTHER_MESSAGES)) / allowed,
    );
  }

  probe(): void {
    this.prober.round(this.probedPairs());
  }

  read({ from, to, through, probed }: Stretch): Reading {
    const history = probed && this.prober.history(...probed);
    const delayMs = history?.delayMs ?? 0;
    const counted = from && to && through.length === 0 ? this.counters.lossBetween(from, to, delayMs) : 0;
    return {
      state: probed ? (history?.state ?? 'unknown') : 'up',
      delayMs,
      loss: Math.max(history?.loss ?? 0, counted, this.counters.lossAtEnds(from, to)),
    };
  }

  /** Bits a second. Nothing counts the traffic between two legacy switches. */
  load({ port, side }: Lane): number {
    return port && side ? this.counters.load(port, side) : 0;
  }

  /** Bits a second, and no more than the slice may use. */
  capacity({ port }: Lane): number {
    const { linkRate, portRates } = this.settings();
    if (!port) return linkRate ?? Infinity;
    const { topology, switches, slice } = this.network;
    const speed = 1000 * (switches.get(dpidOf(port))?.ports.get(numberOf(port))?.currentSpeed ?? 0);
    const toHost = topology.segmentAt(port)?.kind === 'edge';
    const rate = portRates.get(port) ?? (toHost ? undefined : linkRate) ?? (speed || ASSUMED_RATE);
    const most = slice.limits.bandwidth?.max ?? { percent: 100 };
    return 'percent' in most ? (rate * most.percent) / 100 : Math.min(rate, most.bitsPerSecond);
  }

  private probedPairs(): (readonly [PortId, PortId])[] {
    return this.stretches.betweenSwitches.flatMap((stretch) => [stretch.probed!, reversed(stretch).probed!]);
  }
}

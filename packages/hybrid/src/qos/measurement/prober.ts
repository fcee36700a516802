/**
 * Times probes from port to port. A probe's journey includes the way down to one switch and the way up from
 * another, so half of each switch's round trip is taken off. That round trip is timed by a barrier right
 * behind the probe: the proxy answers echoes itself.
 */
import { randomBytes } from 'node:crypto';
import { EthType, readEthernet } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import { probeFrame, readProbeToken } from '../../discovery/frames.ts';
import type { Network } from '../../network.ts';
import { dpidOf, type PortId } from '../../switches/ports.ts';
import { ProbeHistory } from './probe-history.ts';

const TOKEN_PREFIX = 'flowprism-qos-';
/** From the moment that the switch confirms having sent it. */
const PATIENCE_MS = 1000;
/** Beyond this round trip to either switch, a probe's time says more of the switch than of the stretch. */
const SLOW_SWITCH_MS = 250;

interface Probe {
  readonly from: PortId;
  readonly to: PortId;
  readonly history: ProbeHistory;
  sentAt?: number;
  confirmedAt?: number;
  arrivedAt?: number;
  /** It is overdue, and the far switch has been asked for what it has caught, or has answered that. */
  farBarrier?: 'asked' | 'answered';
}

export class Prober {
  sent = 0;
  private histories = new Map<string, ProbeHistory>();
  /** By token, which is random so that a host cannot forge an arrival. */
  private readonly flying = new Map<string, Probe>();
  private readonly roundTrips = new Map<Dpid, number>();

  constructor(private readonly network: Network) {}

  history(from: PortId, to: PortId): ProbeHistory | undefined {
    return this.histories.get(`${from} ${to}`);
  }

  /** Probes each pair whose last probe has left the outbox, and forgets all other pairs. */
  round(pairs: readonly (readonly [PortId, PortId])[]): void {
    this.histories = new Map(
      pairs.map(([from, to]) => [`${from} ${to}`, this.history(from, to) ?? new ProbeHistory()]),
    );
    const queued = new Set(
      [...this.flying.values()].flatMap(({ confirmedAt, history }) =>
        confirmedAt === undefined ? history : [],
      ),
    );
    for (const [from, to] of pairs) {
      const history = this.history(from, to)!;
      if (!queued.has(history)) this.send({ from, to, history });
    }
  }

  /** False if the frame is not one of these probes. */
  receive(port: PortId, data: Buffer): boolean {
    const frame = readEthernet(data);
    const token = frame?.ethType === EthType.BDDP ? readProbeToken(frame) : undefined;
    if (!token?.startsWith(TOKEN_PREFIX)) return false;
    const probe = this.flying.get(token);
    if (probe?.to === port) probe.arrivedAt ??= this.network.now();
    return true;
  }

  tick(now: number): void {
    const { switches } = this.network;
    const unconfirmedSince = new Map<Dpid, number>();
    for (const { from, sentAt, confirmedAt } of this.flying.values()) {
      if (sentAt === undefined || confirmedAt !== undefined) continue;
      unconfirmedSince.set(dpidOf(from), Math.min(sentAt, unconfirmedSince.get(dpidOf(from)) ?? Infinity));
    }
    for (const [token, probe] of this.flying) {
      const { from, to, confirmedAt, arrivedAt } = probe;
      // A probe that one of its switches was not there for says nothing about the stretch.
      if (switches.has(dpidOf(from)) && switches.has(dpidOf(to))) {
        if (confirmedAt === undefined) continue;
        if (arrivedAt === undefined) {
          if (now < confirmedAt + PATIENCE_MS || !this.isLost(token, probe)) continue;
          probe.history.lost();
        } else if ((unconfirmedSince.get(dpidOf(to)) ?? Infinity) < arrivedAt) continue;
        else this.time(probe, confirmedAt, arrivedAt);
      }
      this.flying.delete(token);
    }
  }

  /** An overdue probe may be waiting in the far switch, so that must answer a barrier first. */
  private isLost(token: string, probe: Probe): boolean {
    if (probe.farBarrier) return probe.farBarrier === 'answered';
    probe.farBarrier = 'asked';
    void this.network.outbox.flushed(probe.to).then((flushed) => {
      if (flushed) probe.farBarrier = 'answered';
      else this.flying.delete(token);
    });
    return false;
  }

  private time({ to, history, sentAt }: Probe, confirmedAt: number, arrivedAt: number): void {
    const nearTrip = confirmedAt - sentAt!;
    const farTrip = this.roundTrips.get(dpidOf(to)) ?? nearTrip;
    const doubtful = Math.max(nearTrip, farTrip) > SLOW_SWITCH_MS && history.state === 'up';
    history.arrived(doubtful ? history.delayMs : arrivedAt - sentAt! - (nearTrip + farTrip) / 2);
  }

  private send(probe: Probe): void {
    const { outbox, addresses } = this.network;
    const token = TOKEN_PREFIX + randomBytes(8).toString('hex');
    const frame = probeFrame('broadcast', probe.from, addresses.magnet(probe.from), token);
    // Addressed to the far port's magnet, it takes the way through a legacy region that traffic does.
    frame.writeUIntBE(addresses.magnet(probe.to), 0, 6);
    const onSent = () => {
      this.sent++;
      probe.sentAt = this.network.now();
      void outbox.flushed(probe.from).then((flushed) => {
        if (!flushed) return this.flying.delete(token);
        probe.confirmedAt = this.network.now();
        return this.roundTrips.set(dpidOf(probe.from), probe.confirmedAt - probe.sentAt!);
      });
    };
    if (outbox.post(probe.from, frame, onSent)) this.flying.set(token, probe);
  }
}

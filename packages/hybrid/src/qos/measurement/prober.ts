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

interface Probe {
  readonly from: PortId;
  readonly to: PortId;
  readonly history: ProbeHistory;
  sentAt?: number;
  confirmedAt?: number;
  arrivedAt?: number;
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
    for (const [token, { from, to, history, sentAt, confirmedAt, arrivedAt }] of this.flying) {
      const farTrip = this.roundTrips.get(dpidOf(to));
      // A probe that one of its switches was not there for says nothing about the stretch.
      if (switches.has(dpidOf(from)) && switches.has(dpidOf(to))) {
        if (confirmedAt === undefined || (arrivedAt === undefined && now < confirmedAt + PATIENCE_MS))
          continue;
        const nearTrip = confirmedAt - sentAt!;
        if (arrivedAt === undefined) history.lost();
        else history.arrived(arrivedAt - sentAt! - (nearTrip + (farTrip ?? nearTrip)) / 2);
      }
      this.flying.delete(token);
    }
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

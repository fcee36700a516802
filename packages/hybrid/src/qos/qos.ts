/** QoS routing as an extension of the controller: measure in rounds, and after each look at every flow. */
import { EthType, Match, type PacketIn, packetKey } from '@flowprism/openflow';
import type { Dpid, Slice } from '@flowprism/policy';
import type { Network } from '../network.ts';
import type { Extension } from '../extension.ts';
import type { Channel } from '../switches/channel.ts';
import { portId } from '../switches/ports.ts';
import { Priority, type Rule } from '../switches/rule.ts';
import type { Flow } from './flows/flow.ts';
import { FlowTable } from './flows/flow-table.ts';
import { Scheduler } from './flows/scheduler.ts';
import type { Steering } from './flows/scheduler.ts';
import { countBytes } from './flows/traffic.ts';
import { Gauges } from './measurement/gauges.ts';
import { type QosSettings, qosSettingsOf } from './slas/settings.ts';
import type { SlaDocument } from './slas/sla.ts';
import { flowStatus, linkStatuses, type QosFlowStatus, type QosLinkStatus } from './status.ts';

/** Flows wait for this many rounds at the start: a rate needs two readings, and a median three. */
const FIRST_ROUNDS = 3;
/** Reviews yield to the sockets after this long, since the proxy shares the thread. */
const TURN_MS = 5;

/** What QoS routing uses of the controller. */
export interface QosHost extends Network, Steering {
  readonly ready: boolean;
  watchFlows(watcher: string, matches: readonly Match[]): void;
}

export interface QosStatus {
  readonly slas: readonly SlaDocument[];
  readonly flows: readonly QosFlowStatus[];
  readonly links: readonly QosLinkStatus[];
}

export class Qos implements Extension {
  readonly name = 'qos';
  private settings!: QosSettings;
  private readonly gauges: Gauges;
  private readonly scheduler: Scheduler;
  /** The flows to look at, and whether there are new readings since their last look. */
  private readonly due = new Map<Flow, boolean>();
  private readonly flows = new FlowTable({
    added: (flow) => this.due.set(flow, false),
    removed: (flow) => {
      this.due.delete(flow);
      this.scheduler.withdraw(flow);
    },
  });
  /** A switch is not asked again before it has answered. */
  private readonly polling = new WeakSet<Channel>();
  /** The flow counters that each switch has given since the last round began. */
  private readonly readings = new Map<Dpid, { at: number; bytes: ReadonlyMap<bigint, bigint> }>();
  private rounds = 0;
  private roundAt = 0;

  constructor(private readonly controller: QosHost) {
    this.gauges = new Gauges(controller, () => this.settings);
    this.scheduler = new Scheduler(
      controller,
      this.gauges,
      this.flows,
      () => this.settings,
      (flow) => this.due.set(flow, false),
    );
  }

  configure(slice: Slice): void {
    this.settings = qosSettingsOf(slice);
    this.roundAt = Math.min(this.roundAt, this.controller.now() + this.settings.intervalMs);
    const { slas } = this.settings;
    this.flows.setSlas(slas, this.controller.now());
    this.controller.watchFlows(
      this.name,
      slas.flatMap((sla) => (sla.ends ? [] : sla.cubes)),
    );
    this.scheduler.policies++;
    this.reviewAll(false);
  }

  tick(now: number): void {
    if (!this.controller.ready) return;
    this.gauges.prober.tick(now);
    if (!this.settings.present) this.rounds = 0;
    else if (now >= this.roundAt) this.startRound(now);
    if (this.rounds < FIRST_ROUNDS) return;
    for (const [flow, newReadings] of this.due) {
      this.due.delete(flow);
      this.scheduler.review(flow, now, newReadings);
      if (this.controller.now() > now + TURN_MS) return;
    }
  }

  packetIn(channel: Channel, { inPort, data }: PacketIn): boolean {
    if (this.gauges.prober.receive(portId(channel.dpid, inPort), data)) return true;
    if (this.settings.slas.length === 0) return false;
    const packet = packetKey(data, inPort);
    if (Match.ofKey(packet).exact('eth_type') === EthType.IPV4) {
      this.flows.onPacket(packet, (address) => !!this.controller.hosts.get(address), this.controller.now());
    }
    return false;
  }

  topologyChanged(): void {
    this.reviewAll(false);
  }

  snapshot(): QosStatus {
    return {
      slas: this.settings.slas.map(({ document }) => document),
      flows: this.flowStatuses(),
      links: this.settings.present ? linkStatuses(this.gauges, this.scheduler.ledger) : [],
    };
  }

  flowStatuses(): QosFlowStatus[] {
    return this.flows.all().map((flow) => flowStatus(flow, this.controller.paths.status(flow.name)));
  }

  get counters(): { probes: number; moves: number; turnedAway: number } {
    return {
      probes: this.gauges.prober.sent,
      moves: this.scheduler.moves,
      turnedAway: this.flows.turnedAway,
    };
  }

  private reviewAll(newReadings: boolean): void {
    for (const flow of this.flows.all()) this.due.set(flow, newReadings || this.due.get(flow) === true);
  }

  private recordTraffic(flow: Flow, rules: readonly Rule[], now: number): void {
    flow.traffic.unread = rules.some(({ dpid }) => !this.readings.has(dpid));
    for (const [direction, target] of [
      ['out', flow.ends.to],
      ['back', flow.ends.from],
    ] as const) {
      const own = rules.filter(({ match }) => match.exact('ipv4_dst') === target);
      const reading = own[0] && this.readings.get(own[0].dpid);
      if (own.length > 0 && !reading) continue;
      const counts = own.flatMap(({ cookie }) => {
        const bytes = reading?.bytes.get(cookie);
        return bytes === undefined ? [] : [[cookie, bytes] as const];
      });
      if (flow.traffic.record(direction, new Map(counts), now, reading?.at)) flow.waiting = false;
    }
  }

  /** Acts on what the last round brought, so that one slow switch holds nothing up, and starts the next. */
  private startRound(now: number): void {
    const { paths, switches, log } = this.controller;
    const counted = this.flows.all().map((flow) => ({
      flow,
      rules: paths
        .ingressRules(flow.name)
        .filter(({ priority, match }) => priority >= Priority.INGRESS && match.has('ipv4_dst')),
    }));
    for (const { flow, rules } of counted) this.recordTraffic(flow, rules, now);
    this.readings.clear();
    this.flows.expire(now, Math.max(this.settings.idleMs, FIRST_ROUNDS * this.gauges.intervalMs));
    this.reviewAll(true);
    this.rounds++;
    this.roundAt = now + this.gauges.intervalMs;

    this.gauges.probe();
    for (const channel of switches.values()) {
      if (this.polling.has(channel)) continue;
      this.polling.add(channel);
      const own = counted.flatMap(({ rules }) => rules).filter(({ dpid }) => dpid === channel.dpid);
      Promise.all([this.gauges.counters.poll(channel), own.length > 0 ? countBytes(channel, own) : new Map()])
        .then(([, bytes]) => this.readings.set(channel.dpid, { at: this.controller.now(), bytes }))
        .catch((error: Error) => log.debug(`switch ${channel.dpid} gave no statistics: ${error.message}`))
        .finally(() => this.polling.delete(channel));
    }
  }
}

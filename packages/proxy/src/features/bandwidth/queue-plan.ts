/* From what the database holds and what the slices are owed, to the transaction that closes the gap. No I/O. */
import { isDeepStrictEqual } from 'node:util';
import type { Dpid, PortSet, Rate } from '@flowprism/policy';
import { speedOf } from './port-speed.ts';
import { mapOf, type Operation, type Row, setOf, type Uuid } from './ovsdb.ts';

export interface WantedQueue {
  readonly slice: string;
  /** From 1: queue 0 carries the traffic of slices that have no minimum. */
  readonly queueId: number;
  readonly min: Rate;
  readonly ports: PortSet;
  readonly dscp?: number;
}

export interface Shortfall {
  readonly slice: string;
  readonly reason: string;
}

export interface QueueTarget {
  readonly dpid: Dpid;
  /** Bits a second. Replaces the speed that the switch reports for each port. */
  readonly portSpeed?: number;
}

/** What a plan is made from. */
export const COLUMNS = {
  Bridge: ['datapath_id', 'datapath_type', 'ports'],
  Port: ['name', 'interfaces', 'qos'],
  Interface: ['ofport', 'link_speed', 'link_state', 'status', 'type'],
  QoS: ['type', 'queues', 'other_config', 'external_ids'],
  Queue: ['other_config', 'external_ids'],
};
export type Tables = Record<keyof typeof COLUMNS, Map<string, Row>>;

/** The key in `external_ids` that marks our rows. Its value is the datapath id. */
const MARK = 'flowprism';
/** Linux's HTB, as Open vSwitch drives it, has this many queues, and this least rate. */
const MAX_QUEUES = 0xf000;
const LEAST_RATE = 12_000;
/** Open vSwitch keeps HTB's rates in 32 bits of bytes a second, and a higher one wraps round. */
const MOST_RATE = 8 * 0xffffffff;
const MAX_PORT = 0xff00;

const OBSTACLES = {
  down: 'the speed is unknown while the link is down',
  unknown: 'the speed is unknown; set port_speed for this switch',
  tunnel: 'a tunnel has no queues; give the port that carries it some',
};
const tooFast = (speed: number) =>
  `queues would slow the port from ${speed / 1e9} to ${(MOST_RATE / 1e9).toFixed(1)} Gbit/s, the most that ` +
  'Open vSwitch can set, so it has none; to accept that, set port_speed: 34Gbit';

const idsOf = (value: unknown) => setOf<Uuid>(value).map(([, id]) => id);
const byId = (id: string) => [['_uuid', '==', ['uuid', id]]];
const asMap = (entries: Record<string, string | number>) => [
  'map',
  Object.entries(entries).map(([key, value]) => [key, String(value)]),
];

class QueuePlan {
  readonly operations: Operation[] = [];
  /** The ports at which each slice falls short, by slice and then by reason. */
  private readonly gaps = new Map<string, Map<string, string[]>>();
  /** Our rows that stay in use. */
  private readonly kept = new Set<string>();

  constructor(
    private readonly tables: Tables,
    private readonly target: QueueTarget,
    private readonly wanted: readonly WantedQueue[],
  ) {
    const bridge = [...tables.Bridge.values()].find((row) => row.datapath_id === target.dpid);
    if (!bridge) {
      this.fallShort(
        wanted,
        `OVSDB has no bridge with datapath id ${target.dpid}; check the switch's ovsdb address`,
      );
      return;
    }
    if (bridge.datapath_type === 'netdev') {
      const reason = 'the userspace datapath ignores queues; set bandwidth.dscp and classify by that mark';
      this.fallShort(
        wanted.filter(({ dscp }) => dscp === undefined),
        reason,
      );
    }
    const ours = new Set(idsOf(bridge.ports));
    for (const [id, port] of tables.Port) {
      if (ours.has(id)) this.planPort(id, port);
      else for (const qos of idsOf(port.qos)) this.keep(qos);
    }
    for (const table of ['QoS', 'Queue'] as const) {
      for (const [id, row] of tables[table]) {
        if (this.isOurs(row) && !this.kept.has(id))
          this.operations.push({ op: 'delete', table, where: byId(id) });
      }
    }
  }

  get shortfalls(): Shortfall[] {
    return [...this.gaps].flatMap(([slice, reasons]) =>
      [...reasons].map(([reason, ports]) => ({
        slice,
        reason: ports.length ? `${ports.sort().join(', ')}: ${reason}` : reason,
      })),
    );
  }

  private fallShort(queues: readonly WantedQueue[], reason: string, port?: Row): void {
    for (const { slice } of queues) {
      const reasons = this.gaps.get(slice) ?? new Map<string, string[]>();
      reasons.set(reason, [...(reasons.get(reason) ?? []), ...(port ? [String(port.name)] : [])]);
      this.gaps.set(slice, reasons);
    }
  }

  private isOurs(row: Row): boolean {
    return mapOf(row.external_ids).get(MARK) === this.target.dpid;
  }

  private queuesOf(qos: Row): [number, string][] {
    return [...mapOf<number, Uuid>(qos.queues)].map(([queueId, [, id]]) => [queueId, id]);
  }

  private keep(qosId: string): void {
    this.kept.add(qosId);
    for (const [, id] of this.queuesOf(this.tables.QoS.get(qosId)!)) this.kept.add(id);
  }

  private planPort(portId: string, port: Row): void {
    const interfaces = idsOf(port.interfaces).map((id) => this.tables.Interface.get(id)!);
    const numbers = interfaces
      .flatMap((each) => setOf<number>(each.ofport))
      .filter((n) => n > 0 && n < MAX_PORT);
    // A patch port has no wire to share.
    const wired = interfaces.every(({ type }) => type !== 'patch');
    const here = this.wanted.filter(({ ports }) => wired && numbers.some((number) => ports.has(number)));
    const [qosId] = idsOf(port.qos);
    const qos = this.tables.QoS.get(qosId ?? '');
    if (qos && !this.isOurs(qos)) {
      this.keep(qosId!);
      return this.fallShort(
        here,
        'has QoS that flowprism did not make; clear it, or name its queues in the config',
        port,
      );
    }

    const speed = speedOf(interfaces, this.target.portSpeed);
    if (speed === 'down' && qos && here.length > 0) return this.keep(qosId!);
    // HTB holds the whole port to its rate, so a port whose speed it cannot be given goes without.
    const obstacle =
      typeof speed === 'string' ? OBSTACLES[speed] : speed > MOST_RATE ? tooFast(speed) : undefined;
    if (obstacle) this.fallShort(here, obstacle, port);
    if (obstacle || typeof speed === 'string' || here.length === 0) {
      if (qos) this.attach(portId, port, ['set', []]);
      return;
    }
    const rates = this.rates(here, speed, port);
    if (qos && this.holds(qos, speed, rates)) return this.keep(qosId!);

    const queues = [...rates].map(([queueId, rate]) => {
      const slice = here.find((each) => each.queueId === queueId)?.slice;
      return [
        queueId,
        this.insert('Queue', { other_config: asMap({ 'min-rate': rate }) }, slice ? { slice } : {}),
      ];
    });
    const row = { type: 'linux-htb', other_config: asMap({ 'max-rate': speed }), queues: ['map', queues] };
    this.attach(portId, port, this.insert('QoS', row));
  }

  /** Bits a second by queue id. Minimums that do not fit shrink in proportion. */
  private rates(here: readonly WantedQueue[], speed: number, port: Row): Map<number, number> {
    const beyond = here.filter(({ queueId }) => queueId >= MAX_QUEUES);
    this.fallShort(beyond, `has only ${MAX_QUEUES} queues`, port);
    const asked = here
      .filter((queue) => !beyond.includes(queue))
      .map(
        ({ queueId, min }) =>
          [queueId, 'percent' in min ? (speed * min.percent) / 100 : min.bitsPerSecond] as const,
      );
    const total = Math.round(asked.reduce((sum, [, rate]) => sum + rate, 0));
    if (total > speed) {
      this.fallShort(
        here,
        `the minimums add up to ${total / 1e6} Mbit/s of ${speed / 1e6}; lower them`,
        port,
      );
    }
    const scaled = asked.map(
      ([queueId, rate]) => [queueId, Math.round(rate * Math.min(1, speed / total))] as const,
    );
    return new Map([[0, Math.max(LEAST_RATE, speed - total)], ...scaled]);
  }

  private holds(qos: Row, speed: number, rates: Map<number, number>): boolean {
    const setting = (row: Row, key: string) => Number(mapOf(row.other_config).get(key));
    const held = this.queuesOf(qos).map(
      ([queueId, id]) => [queueId, setting(this.tables.Queue.get(id)!, 'min-rate')] as const,
    );
    return (
      qos.type === 'linux-htb' &&
      setting(qos, 'max-rate') === speed &&
      isDeepStrictEqual(new Map(held), rates)
    );
  }

  private insert(table: string, row: Row, labels = {}): Uuid {
    const name = `row${this.operations.length}`;
    const marked = { ...row, external_ids: asMap({ [MARK]: this.target.dpid, ...labels }) };
    this.operations.push({ op: 'insert', table, row: marked, 'uuid-name': name });
    return ['named-uuid', name];
  }

  /** Fails the transaction if somebody gave the port other QoS since it was read. */
  private attach(portId: string, port: Row, qos: unknown): void {
    const where = byId(portId);
    this.operations.push(
      {
        op: 'wait',
        table: 'Port',
        where,
        timeout: 0,
        columns: ['qos'],
        until: '==',
        rows: [{ qos: port.qos }],
      },
      { op: 'update', table: 'Port', where, row: { qos } },
    );
  }
}

export function planQueues(
  tables: Tables,
  target: QueueTarget,
  wanted: readonly WantedQueue[],
): { operations: Operation[]; shortfalls: Shortfall[] } {
  return new QueuePlan(tables, target, wanted);
}

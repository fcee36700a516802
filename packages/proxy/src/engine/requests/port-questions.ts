/** Questions about ports and queues: the switch answers, and the slice sees its own part. `own` is its queue. */
import { ALL_QUEUES, formatPort, OF10, Port } from '@flowprism/openflow';
import type { ErrorKind, PortStats, QueueConfigRequest, QueueStats } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { Guest } from '../virtual/guest.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';

export function askPortStats(slice: VirtualSwitch, guest: Guest, port: number, raw: Buffer): void {
  if (port !== Port.ANY) requirePort(slice, port, 'badRequest.badPort');
  const entries: PortStats[] = [];
  slice.transactions.askStats(
    { kind: 'port', port },
    (part) => {
      if (part.kind !== 'port') return;
      for (const entry of part.entries) if (slice.ports.visible.has(entry.port)) entries.push(entry);
    },
    () => guest.sendStats(raw.readUInt32BE(4), { kind: 'port', entries }),
    (kind) => guest.rejected(kind, raw),
  );
}

export function askQueueStats(
  slice: VirtualSwitch,
  own: number | undefined,
  guest: Guest,
  asked: { port: number; queueId: number },
  raw: Buffer,
): void {
  const everyPort = asked.port === Port.ANY || asked.port === Port.ALL;
  if (!everyPort) requirePort(slice, asked.port, 'queueOpFailed.badPort');
  if (asked.queueId !== ALL_QUEUES && asked.queueId !== own) {
    throw new Refusal('queueOpFailed.badQueue', `queue ${asked.queueId} is not the slice's`);
  }
  const entries: QueueStats[] = [];
  const done = () => guest.sendStats(raw.readUInt32BE(4), { kind: 'queue', entries });
  if (own === undefined) return done();
  const all = slice.datapath.facts.version === OF10 ? Port.ALL : Port.ANY;
  slice.transactions.askStats(
    { kind: 'queue', port: everyPort ? all : asked.port, queueId: ALL_QUEUES },
    (part) => {
      if (part.kind !== 'queue') return;
      entries.push(
        ...part.entries.filter((entry) => entry.queueId === own && slice.ports.visible.has(entry.port)),
      );
    },
    done,
    (kind) => guest.rejected(kind, raw),
  );
}

export function askQueueConfig(
  slice: VirtualSwitch,
  own: number | undefined,
  guest: Guest,
  request: QueueConfigRequest,
  raw: Buffer,
): void {
  const { xid, port } = request;
  if (port !== Port.ANY) requirePort(slice, port, 'queueOpFailed.badPort');
  if (own === undefined) return guest.send({ type: 'queueConfigReply', xid, port, queues: [] });
  slice.transactions.ask(
    request,
    (reply) => {
      if (reply.type !== 'queueConfigReply') return false;
      const queues = reply.queues.filter(
        (queue) => queue.queueId === own && slice.ports.visible.has(queue.port),
      );
      guest.send({ type: 'queueConfigReply', xid, port, queues });
      return true;
    },
    (kind) => guest.rejected(kind, raw),
  );
}

function requirePort(slice: VirtualSwitch, port: number, kind: ErrorKind): void {
  if (slice.ports.visible.has(port)) return;
  throw new Refusal(kind, `port ${formatPort(port)} is not in the slice`, slice.share.slice.lines.topology);
}

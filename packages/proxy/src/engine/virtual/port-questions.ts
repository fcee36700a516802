/** Questions about ports and queues: the switch answers, and the slice sees its own part. */
import { ALL_QUEUES, formatPort, OF10, Port } from '@flowprism/openflow';
import type { ErrorKind, PortStats, QueueConfigRequest, QueueStats } from '@flowprism/openflow';
import { Refusal } from '../datapath/events.ts';
import type { Guest } from './guest.ts';

export function askPortStats(guest: Guest, port: number, raw: Buffer): void {
  const { slice } = guest;
  if (port !== Port.ANY) requirePort(guest, port, 'badRequest.badPort');
  const entries: PortStats[] = [];
  slice.lane.askStats(
    { kind: 'port', port },
    (part) => {
      if (part.kind !== 'port') return;
      for (const entry of part.entries) if (slice.ports.visible.has(entry.port)) entries.push(entry);
    },
    () => guest.sendStats(raw.readUInt32BE(4), { kind: 'port', entries }),
    (kind) => slice.rejected(guest, kind, raw),
  );
}

export function askQueueStats(guest: Guest, asked: { port: number; queueId: number }, raw: Buffer): void {
  const { slice } = guest;
  const own = slice.datapath.driver.queueOf(slice);
  const everyPort = asked.port === Port.ANY || asked.port === Port.ALL;
  if (!everyPort) requirePort(guest, asked.port, 'queueOpFailed.badPort');
  if (asked.queueId !== ALL_QUEUES && asked.queueId !== own) {
    throw new Refusal('queueOpFailed.badQueue', `queue ${asked.queueId} is not the slice's`);
  }
  const entries: QueueStats[] = [];
  const done = () => guest.sendStats(raw.readUInt32BE(4), { kind: 'queue', entries });
  if (own === undefined) return done();
  const all = slice.datapath.facts.version === OF10 ? Port.ALL : Port.ANY;
  slice.lane.askStats(
    { kind: 'queue', port: everyPort ? all : asked.port, queueId: ALL_QUEUES },
    (part) => {
      if (part.kind !== 'queue') return;
      entries.push(
        ...part.entries.filter((entry) => entry.queueId === own && slice.ports.visible.has(entry.port)),
      );
    },
    done,
    (kind) => slice.rejected(guest, kind, raw),
  );
}

export function askQueueConfig(guest: Guest, request: QueueConfigRequest, raw: Buffer): void {
  const { slice } = guest;
  const { xid, port } = request;
  if (port !== Port.ANY) requirePort(guest, port, 'queueOpFailed.badPort');
  const own = slice.datapath.driver.queueOf(slice);
  if (own === undefined) return guest.send({ type: 'queueConfigReply', xid, port, queues: [] });
  slice.lane.ask(
    request,
    (reply) => {
      if (reply.type !== 'queueConfigReply') return false;
      const queues = reply.queues.filter(
        (queue) => queue.queueId === own && slice.ports.visible.has(queue.port),
      );
      guest.send({ type: 'queueConfigReply', xid, port, queues });
      return true;
    },
    (kind) => slice.rejected(guest, kind, raw),
  );
}

function requirePort(guest: Guest, port: number, kind: ErrorKind): void {
  if (guest.slice.ports.visible.has(port)) return;
  throw new Refusal(
    kind,
    `port ${formatPort(port)} is not in the slice`,
    guest.slice.share.slice.lines.topology,
  );
}

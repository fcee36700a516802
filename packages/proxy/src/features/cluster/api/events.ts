import type { ApiEvent, EventHub } from '../../../admin/events/hub.ts';
import type { Peers } from '../peers/peers.ts';

const TOPIC = 'events';
const BATCH_MS = 50;
/** For one type of event of one slice in a batch, so that a noisy slice loses only its own. */
const BATCH_EVENTS = 500;
/** Journals share the link, and matter more. */
const CONGESTED_BYTES = 4 * 1024 * 1024;

/** Publishes each node's events on all the others, marked with `node`. */
export function shareEvents(node: string, hub: EventHub, peers: Peers): void {
  const counts = new Map<string, number>();
  let batch: ApiEvent[] = [];
  let relaying = false;
  const flush = () => {
    for (const other of peers.others) {
      const link = peers.link(other);
      if (link && link.backlog < CONGESTED_BYTES) link.notify(TOPIC, batch);
    }
    batch = [];
  };
  const endBatch = () => {
    if (batch.length > 0) flush();
    counts.clear();
  };
  hub.subscribe((event) => {
    // Each node tells of a new policy itself.
    if (relaying || event.type === 'policy') return;
    const kind = `${event.type} ${event.slice}`;
    if (counts.size === 0) setTimeout(endBatch, BATCH_MS).unref();
    counts.set(kind, (counts.get(kind) ?? 0) + 1);
    if (counts.get(kind)! > BATCH_EVENTS) return;
    // A long message would hold up both nodes.
    if (batch.push({ node, ...event }) >= BATCH_EVENTS) flush();
  });
  peers.handle<ApiEvent[]>(TOPIC, ({ value }) => {
    relaying = true;
    try {
      for (const event of value) hub.publish(event);
    } finally {
      relaying = false;
    }
    return undefined;
  });
}

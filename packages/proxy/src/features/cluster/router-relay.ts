import type { Duplex } from 'node:stream';
import { Channel } from '../../runtime/connections/channel.ts';
import type { ChannelContext, Receiver } from '../../runtime/connections/channel.ts';
import type { Session } from '../../runtime/sessions/session.ts';

/**
 * Passes a router's connection on to the node of the hybrid slices, which shakes hands with it afresh and
 * serves it. A path crosses many routers, so one node must have all their tables.
 */
export function relayRouter(session: Session, stream: Duplex, context: ChannelContext): void {
  const router = session.channel;
  const passingTo = (other: () => Channel, closed: Receiver['closed']): Receiver => ({
    opened: () => {},
    message: (_view, bytes, start, length) => other().outbox.sendBytes(bytes.subarray(start, start + length)),
    drained: () => {},
    closed,
  });
  const hangUp = (reason: string) => router.close(`the node that serves the routers is gone: ${reason}`);
  const node = new Channel(
    stream,
    router.peer,
    passingTo(() => router, hangUp),
    context,
  );
  router.receiver = passingTo(
    () => node,
    (reason) => {
      node.close(reason);
      session.closed(reason);
    },
  );
}

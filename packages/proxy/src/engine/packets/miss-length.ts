import { WHOLE_PACKET } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';

/**
 * A switch with buffers sends only the start of a miss until it is told otherwise. The proxy needs it all, to give
 * each guest as much as that one asks for. What the switch does with fragments stays as it is.
 */
export function askForWholeMisses(datapath: Datapath): void {
  if (datapath.facts.features.buffers === 0) return;
  const transactions = datapath.transactions(0);
  const configure = (flags: number) =>
    datapath.outbox.send({
      type: 'setConfig',
      xid: transactions.open(() => {}),
      flags,
      missSendLen: WHOLE_PACKET,
    });
  // A switch that skips requests, as cbench's do, may garble this reply until it has been configured.
  if (datapath.facts.guessed) return configure(0);
  transactions.ask(
    { type: 'getConfigRequest', xid: 0 },
    (reply) => {
      configure(reply.type === 'getConfigReply' ? reply.flags : 0);
      return true;
    },
    () => configure(0),
  );
}

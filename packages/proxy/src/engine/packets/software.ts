/** Does by packet-out what the switch cannot do, or cannot do fast (the FlowVisor paper, section 4.4). */
import { Match, NO_BUFFER, packetOut } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { attempt } from '../refusal.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { isToController } from '../tables/rule.ts';
import type { Rule } from '../tables/rule.ts';
import type { Arrival } from './arrival.ts';
import { forPacket, walk } from './walk.ts';

/**
 * Forwards the packet as `first` and the rules that it leads to say, and charges that to the slice's request limit.
 * Returns a rule for each time that they send it to the controller. `counted` is for a rule whose entry has seen it.
 */
export function forwardInSoftware(
  tables: SliceTables,
  first: Rule,
  counted: boolean,
  arrival: Arrival,
  key: PacketKey,
): Rule[] {
  const { datapath, virtual } = tables;
  const packet = Match.ofKey(key);
  const { rules, actions } = walk(tables.rules, first, packet);
  for (const { generation } of counted ? [] : rules) {
    const tally = tables.flows.tallies.of(generation);
    tally.add({ packets: 1n, bytes: BigInt(arrival.totalLen) });
    tally.forwardedAt = datapath.now;
  }
  const senders = actions.flatMap(({ action, rule }) => (isToController(action) ? [rule] : []));
  const own = actions.flatMap(({ action }) => (isToController(action) ? [] : [action]));
  const forwards = own.some((action) => 'port' in action || action.type === 'group');
  const cutShort = arrival.end - arrival.start < arrival.totalLen;

  if (forwards && virtual.host.afford(virtual)) {
    // The buffer is left to the guest if it gets the packet too, unless the proxy has only part of it.
    const buffered = arrival.bufferId !== -1 && (cutShort || senders.length === 0);
    const source = buffered
      ? { bufferId: arrival.bufferId >>> 0 }
      : { bufferId: NO_BUFFER, data: arrival.frame() };
    attempt(() => {
      const sent = forPacket(tables, own, packet, first.version);
      datapath.outbox.send(
        packetOut({
          ...source,
          xid: virtual.transactions.open(() => {}),
          inPort: arrival.inPort,
          actions: sent,
        }),
      );
      virtual.counters.softwareForwarded++;
    });
    if (buffered) arrival.bufferId = -1;
  }
  return senders;
}

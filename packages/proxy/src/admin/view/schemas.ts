/** The shapes in view.ts, for the OpenAPI document. */
import { ALARM_KINDS } from '../../engine/datapath/events.ts';
import { flag, integer, list, object, oneOf, text } from '../http/schemas.ts';
import type { Fields, Schema } from '../http/schemas.ts';

/** An answer may gain fields in a later release. */
export const shape = (properties: Fields): Schema => ({ type: 'object', properties });

const dpid = text('16 hexadecimal digits.');
const slice = text("The slice's name.");
const counter = (what: string) => integer(`${what}, since the switch connected.`);
const optionalCount: Schema = {
  type: ['integer', 'null'],
  description: 'Null if the switch did not answer.',
};
const entry = {
  table: integer('The table.'),
  priority: integer('The priority.'),
  cookie: text('In hexadecimal.'),
  match: text('As ovs-ofctl prints it.'),
  actions: text('As ovs-ofctl prints them.'),
};
const end = object({ dpid, port: integer('The port.') });

export const SWITCH = shape({
  dpid,
  node: text('In a cluster, the node that serves it.'),
  peer: text('Where it connects from. Admins only.'),
  connected_at: text('An ISO 8601 time.'),
  version: oneOf('Of OpenFlow.', ['1.0', '1.3']),
  strategy: text('How slices are laid onto it.'),
  strategy_reason: text('Why that strategy.'),
  description: { type: 'object', description: 'What the switch says of itself.' },
  ports: list(
    shape({
      port: integer('Its number.'),
      name: text('Its name.'),
      mac: text('Its address.'),
      up: flag('Whether it has a link.'),
    }),
  ),
  slices: list(slice),
  shortfalls: list(
    shape({ slice, limit: text('The limit.'), reason: text('Why.') }),
    'What it cannot enforce.',
  ),
});

export const USAGE = shape({
  slice,
  dpid,
  flows: integer('Entries on the switch.'),
  rules: integer('Rules as the guest wrote them.'),
  groups: integer('Groups.'),
  meters: integer('Meters.'),
  messages: counter('Messages from guests'),
  messages_delayed: counter('Messages that waited their turn'),
  packet_ins: counter('Packet-ins sent to guests'),
  packet_ins_dropped: counter('Packet-ins that reached no guest'),
  refusals: counter('Refused requests'),
  limits: { type: 'object', description: 'As in the slice file; bandwidth is left out.' },
  guests: list(
    shape({
      peer: text('Its address.'),
      version: text('Of OpenFlow.'),
      management: flag('On a management socket.'),
    }),
  ),
});

export const FLOW = shape({
  slice,
  dpid,
  ...entry,
  idle_timeout: integer('In seconds.'),
  hard_timeout: integer('In seconds.'),
  age_seconds: integer('Since the guest wrote it.'),
  packets: optionalCount,
  bytes: optionalCount,
  installed: list(shape(entry), 'The first 256 entries that stand for the rule on the switch.'),
});

export const LINK = shape({ from: end, to: end });
export const LOSS = shape({
  slice,
  dpid,
  ...entry,
  fate: oneOf('Whether it keeps any packets.', ['removed', 'narrowed']),
});
export const ALARM = shape({
  kind: oneOf('What is wrong.', [...ALARM_KINDS]),
  dpid,
  slice,
  message: text('The cause.'),
});
export const FAILURE = shape({
  slice,
  dpid,
  ports: list(integer('A port.'), 'Absent for the whole switch.'),
});

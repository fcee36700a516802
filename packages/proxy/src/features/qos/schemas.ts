import { QOS_FLOW_STATES, QOS_METRICS, SLA_SCHEMA } from '@flowprism/hybrid';
import { flag, integer, list, number, object, oneOf, text } from '../../admin/http/schemas.ts';

const DELAY_AND_LOSS = { delayMs: number('One way.'), loss: number('From 0 to 1.') };
const QUALITY = object({ ...DELAY_AND_LOSS, bandwidth: number('Bits a second.') });

const FLOW = object({
  name: text('Also the name of its path.'),
  sla: text("Its SLA's name."),
  from: text('The host that sends.'),
  to: text('The host that receives.'),
  vlan: integer('0 for untagged.'),
  state: oneOf('Whether it has a path, and whether that meets the SLA.', QOS_FLOW_STATES),
  missed: list(oneOf('A requirement that its path does not meet.', QOS_METRICS)),
  reason: text('Why it is pending or refused.'),
  required: QUALITY,
  measured: QUALITY,
  booked: number('Bits a second that are set aside for it.'),
  rate: number('Bits a second that it sends.'),
  moves: integer('How often it has changed its path.'),
  through: list(text('A switch on its path.')),
});

const LINK = object({
  from: text('DPID:PORT'),
  to: text('DPID:PORT'),
  legacy: flag('It crosses legacy switches.'),
  state: oneOf('What its probes say.', ['unknown', 'up', 'down']),
  ...DELAY_AND_LOSS,
  capacity: number('Bits a second.'),
  booked: number('Bits a second.'),
  free: number('Bits a second that a new flow could book.'),
});

export const QOS_STATUS = object({
  slice: text("The slice's name."),
  slas: list(SLA_SCHEMA),
  flows: list(FLOW),
  links: list(LINK, 'Each direction between two OpenFlow ports.'),
});

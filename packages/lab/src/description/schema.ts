import type { JsonSchema } from '@flowprism/policy';
import { OPENFLOW_VERSIONS } from '../ovs/switch.ts';

const MAX_NODES = 500;
const MAX_LINKS = 2000;

const strings = (example: string) => ({
  type: ['string', 'array'],
  items: { type: 'string' },
  examples: [example],
});
const integer = (minimum: number, maximum: number) => ({ type: 'integer', minimum, maximum });
const nodes = (properties: object, ...shorthands: string[]) => ({
  type: ['object', 'null'],
  maxProperties: MAX_NODES,
  additionalProperties: { type: ['object', 'null', ...shorthands], additionalProperties: false, properties },
});

const controller = strings('tcp:127.0.0.1:6653');
const pair = { items: { type: 'string' }, minItems: 2, maxItems: 2, examples: ['[h1, s1:1]'] };

/** The shape of a lab file. check.ts judges the values. */
export const LAB_SCHEMA: JsonSchema = {
  type: 'object',
  additionalProperties: false,
  properties: {
    name: { type: 'string' },
    controller,
    switches: nodes({
      dpid: { type: ['string', 'integer'] },
      openflow: strings(OPENFLOW_VERSIONS[3]),
      controller,
    }),
    bridges: nodes({
      protocol: { type: 'string', enum: ['stp', 'rstp', 'none'] },
      priority: integer(0, 61440),
      ageing: integer(1, 3600),
    }),
    hosts: nodes(
      { ip: strings('10.0.0.1/24'), mac: { type: 'string' }, gateway: { type: 'string' } },
      'string',
    ),
    routers: nodes({
      ospf: { type: 'boolean' },
      proxy: { type: 'string', pattern: '^tcp:.+:[0-9]+$', examples: ['tcp:127.0.0.1:6653'] },
      sampling: integer(1, 1_000_000),
    }),
    links: {
      type: ['array', 'null'],
      maxItems: MAX_LINKS,
      items: {
        type: ['array', 'object'],
        ...pair,
        required: ['between'],
        additionalProperties: false,
        properties: {
          between: { type: 'array', ...pair },
          rate: { type: ['string', 'number'], examples: ['10Mbit'] },
          vlan: integer(1, 4094),
          cost: integer(1, 200_000_000),
          addresses: { type: 'object', additionalProperties: strings('10.0.1.254/24') },
        },
      },
    },
  },
};

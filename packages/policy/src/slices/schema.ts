import type { JsonSchema, Path } from '../files/schema-check.ts';
import { MEANINGS } from '../matches/field-names.ts';
import type { Slice } from './slice.ts';

/** A top-level key of slice files that another package owns. Its data is `slice.document[key]`. */
export interface Section {
  readonly key: string;
  readonly schema: JsonSchema;
  /** Runs when the key is present and the file is otherwise sound. Paths start inside the section. */
  check?(value: unknown, context: SectionContext): void;
}

export interface SectionContext {
  readonly slice: Slice;
  fault(path: Path, message: string): void;
}

export const FORMAT_VERSION = 1;
export const ACTIONS = ['allow', 'deny', 'read-only'] as const;

const mapping = (properties: Record<string, JsonSchema>, more: JsonSchema = {}): JsonSchema => ({
  type: 'object',
  ...more,
  additionalProperties: false,
  properties,
});
const count = (description: string, minimum = 0): JsonSchema => ({
  description,
  type: 'integer',
  minimum,
  maximum: 2 ** 31 - 1,
  examples: [100],
});
const priority = (description: string) => count(description, -(2 ** 31));
const dpid = (description: string) => ({ description, type: ['string', 'integer'], examples: ['0x1'] });
const rate = (description: string) => ({
  description,
  type: ['string', 'number'],
  examples: ['30%', '100Mbit'],
});

function sliceProperties(match: JsonSchema): Record<string, JsonSchema> {
  const rule = mapping(
    {
      allow: { description: 'The slice may own these packets.', ...match },
      deny: { description: 'These packets are not for this slice.', ...match },
      'read-only': { description: 'The slice may watch these packets.', ...match },
      switch: dpid('The rule holds on this switch alone.'),
      priority: priority("Replaces the slice's priority for this rule."),
      name: { description: 'Shown beside the rule.', type: 'string', maxLength: 200 },
      flowvisor: {
        description: 'What FlowVisor\'s API knows the rule by, or "derived". It has no effect on packets.',
        ...mapping(
          {
            id: count('Its id.'),
            permission: count('Its permission bits.'),
            place: count("The slice's place in it."),
          },
          { required: ['id'] },
        ),
        type: ['object', 'string'],
        pattern: '^derived$',
      },
    },
    { examples: ['allow: { tcp_port: 80 }'] },
  );
  const ports = {
    description: 'Numbers, ranges and "local". Default: all.',
    type: ['array', 'string', 'integer'],
    minItems: 1,
    items: { type: ['string', 'integer'] },
    examples: [[1, 2, '5-8']],
  };
  return {
    version: { description: 'The version of this format.', type: 'integer', examples: [FORMAT_VERSION] },
    name: { description: "Default: the file's name.", type: 'string' },
    contact: { description: 'Whom to ask about the slice.', type: 'string', maxLength: 1000 },
    enabled: { description: 'A disabled slice owns and sees nothing.', type: 'boolean', default: true },
    controller: {
      description: 'tcp:HOST:PORT, ssl:HOST:PORT, a list of them, or "hybrid".',
      type: ['string', 'array', 'null'],
      items: { type: 'string' },
      maxItems: 16,
      examples: ['tcp:127.0.0.1:6701'],
    },
    priority: priority('Of the slices that allow a packet, the highest owns it. Default: 0.'),
    topology: {
      description: 'The switches and ports of the slice. Default: all.',
      type: ['array', 'string'],
      minItems: 1,
      items: mapping(
        { switch: dpid('A datapath id, or "all".'), ports },
        { required: ['switch'], examples: [{ switch: '0x1', ports: [1, 2] }] },
      ),
    },
    flowspace: {
      description: 'The first matching rule decides; no match means deny.',
      type: 'array',
      items: rule,
      examples: [[{ allow: 'all' }]],
    },
    limits: mapping(
      {
        flows: count('Entries really used on the switch.'),
        groups: count('Groups on the switch.'),
        meters: count('Meters on the switch.'),
        messages_per_second: count('From the controller to the switch.', 1),
        new_flows_per_second: count('Packet-ins.', 1),
        bandwidth: mapping({
          min: rate('Guaranteed on each port.'),
          max: rate('The most that the slice may send.'),
          dscp: { description: "Marks the slice's IP packets.", type: 'integer', minimum: 0, maximum: 63 },
        }),
      },
      { description: 'Per switch; absent means unlimited.' },
    ),
    rewrites: {
      description: 'Whether headers may be rewritten out of the flowspace.',
      enum: ['inside', 'anywhere'],
      default: 'inside',
    },
    on_disconnect: {
      description: "What becomes of the slice's flows when its controller goes.",
      enum: ['keep', 'purge'],
      default: 'keep',
    },
  };
}

function schemaWith(match: JsonSchema, sections: readonly Section[]): JsonSchema {
  const extra = Object.fromEntries(sections.map(({ key, schema }) => [key, schema]));
  return mapping(
    { ...sliceProperties(match), ...extra },
    { required: ['flowspace'], examples: ['flowspace: [allow: all]'] },
  );
}

const schemas = new WeakMap<readonly Section[], JsonSchema>();
const PLAIN = schemaWith({}, []);

/** Leaves matches to their parser, whose messages are better. */
export function readingSchema(sections: readonly Section[]): JsonSchema {
  if (sections.length === 0) return PLAIN;
  if (!schemas.has(sections)) schemas.set(sections, schemaWith({}, sections));
  return schemas.get(sections)!;
}

/** The whole schema of a slice file, for editors. */
export function sliceSchema(sections: readonly Section[] = []): JsonSchema {
  const scalar = ['string', 'integer'];
  const fields = [...MEANINGS.keys()].map((key) => [key, { $ref: '#/definitions/values' }]);
  const match = mapping(Object.fromEntries(fields), {
    description: '"all", a mapping of fields, or an ovs-ofctl string.',
    type: ['object', 'string'],
    minProperties: 1,
  });
  const values = {
    description: 'A value, a range, a prefix, value/mask, or a list of those.',
    type: [...scalar, 'array'],
    items: { type: scalar },
    minItems: 1,
  };
  const { examples: _, ...schema } = schemaWith({ allOf: [{ $ref: '#/definitions/match' }] }, sections);
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'A flowprism slice',
    ...schema,
    definitions: { match, values },
  };
}

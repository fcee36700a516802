import { FIELD_LIST } from '@flowprism/openflow';
import type { JsonSchema } from '@flowprism/policy';
import { DEFAULT_SWITCH_SETTINGS, LOG_LEVELS, STRATEGIES } from '../../engine/switch-settings.ts';
import type { MessageCosts, SlowFeature, StrategyChoice } from '../../engine/switch-settings.ts';
import { listeningKeys } from './section.ts';
import type { ConfigSections } from './section.ts';
import type { TlsFiles } from './tls.ts';

/** flowprism.yaml as written. */
export interface ConfigFile {
  version?: 1;
  slices?: string;
  listen?: string | number;
  admin?: string | number;
  state?: string;
  strategy?: StrategyChoice;
  log_level?: (typeof LOG_LEVELS)[number];
  switches?: SwitchSection[];
  tls?: Partial<Record<string, TlsFiles>>;
  origins?: string[];
  [section: string]: unknown;
}

export interface SwitchSection {
  switch: string | number;
  strategy?: StrategyChoice;
  table?: number;
  table_features?: 'use' | 'ignore';
  abort_guard?: boolean;
  vlan_limit?: 1 | 2;
  messages_per_second?: number;
  costs?: Partial<MessageCosts>;
  expands_ingress?: boolean;
  slow_path?: SlowFeature[];
  foreign_flows?: 'remove' | 'keep';
  queues?: Record<string, number>;
  ovsdb?: string;
  port_speed?: string | number;
  certificate?: string;
}

const object = (properties: Record<string, JsonSchema>, required: string[] = []): JsonSchema => ({
  type: 'object',
  additionalProperties: false,
  properties,
  required,
});
export const addressSchema = (example: string): JsonSchema => ({
  type: ['string', 'integer'],
  examples: [example],
});
const file: JsonSchema = { type: 'string', minLength: 1 };
const identity = object({ cert: file, key: file }, ['cert', 'key']);
const costs = Object.keys(DEFAULT_SWITCH_SETTINGS.costs).map((kind) => [
  kind,
  { type: 'number', exclusiveMinimum: 0 },
]);
const slowFeatures = [
  'multiple_outputs',
  'flood',
  'push_pop',
  'ttl',
  ...FIELD_LIST.map(({ name }) => `set_${name}`),
];

export const configSchema = (sections: ConfigSections): JsonSchema => ({
  ...object({
    version: { type: 'integer', enum: [1] },
    slices: { type: 'string', minLength: 1 },
    listen: addressSchema('127.0.0.1:6653'),
    admin: addressSchema('127.0.0.1:9653'),
    state: { type: 'string', minLength: 1 },
    strategy: { enum: [...STRATEGIES] },
    log_level: { enum: [...LOG_LEVELS] },
    ...Object.fromEntries(Object.entries(sections).map(([key, { schema }]) => [key, schema])),
    origins: { type: 'array', items: { type: 'string' }, examples: [['https://net.example.edu']] },
    tls: object({
      admin: identity,
      ...Object.fromEntries(listeningKeys(sections).map((key) => [key, identity])),
      switches: object({ cert: file, key: file, ca: file }, ['cert', 'key', 'ca']),
      guests: object({ cert: file, key: file, ca: file, verify_name: { type: 'boolean' } }),
    }),
    switches: {
      type: 'array',
      items: object(
        {
          switch: { type: ['string', 'integer'], examples: ['all', '0x1'] },
          strategy: { enum: [...STRATEGIES] },
          table: { type: 'integer', minimum: 0, maximum: 254 },
          table_features: { enum: ['use', 'ignore'] },
          abort_guard: { type: 'boolean' },
          vlan_limit: { type: 'integer', enum: [1, 2] },
          messages_per_second: { type: 'number', exclusiveMinimum: 0 },
          costs: object(Object.fromEntries(costs) as Record<string, JsonSchema>),
          expands_ingress: { type: 'boolean' },
          slow_path: { type: 'array', items: { enum: slowFeatures } },
          foreign_flows: { enum: ['remove', 'keep'] },
          queues: {
            type: 'object',
            additionalProperties: { type: 'integer', minimum: 0, maximum: 0xfffffffe },
          },
          ovsdb: { type: 'string', examples: ['unix:/run/openvswitch/db.sock'] },
          port_speed: { type: ['string', 'integer'], examples: ['1Gbit'] },
          certificate: { type: 'string' },
        },
        ['switch'],
      ),
    },
  }),
  type: ['object', 'null'],
});

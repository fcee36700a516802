import type { JsonSchema, Section } from '@flowprism/policy';
import { QOS_SECTION } from '../qos/slas/settings.ts';
import { ROUTERS_SECTION } from '../routers/service/settings.ts';
import { CORE_KEYS } from './schema.ts';
import { readSettings } from './settings.ts';
import type { SettingsDocument } from './settings.ts';
import { within } from './values.ts';

/** The keys that extensions add under `hybrid:`. Each is a section of its own, one level down. */
const EXTENSION_KEYS: readonly Section[] = [QOS_SECTION, ROUTERS_SECTION];

const extensionSchemas = EXTENSION_KEYS.map(({ key, schema }): [string, JsonSchema] => [key, schema]);

export const HYBRID_SECTION: Section = {
  key: 'hybrid',
  schema: {
    description: 'Settings of the hybrid controller.',
    type: ['object', 'null'],
    additionalProperties: false,
    properties: { ...CORE_KEYS, ...Object.fromEntries(extensionSchemas) },
  },
  check(value, { slice, fault }) {
    const document = (value ?? {}) as SettingsDocument & Record<string, unknown>;
    if (slice.controllers.length === 0) fault([], 'no controller reads this section; add controller: hybrid');
    readSettings(document, fault);
    for (const { key, check } of EXTENSION_KEYS) {
      if (document[key] !== undefined) check?.(document[key], { slice, fault: within(fault, key) });
    }
  },
};

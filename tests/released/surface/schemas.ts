import type { JsonSchema } from '@flowprism/policy';
import type { Facts } from './facts.ts';

/**
 * Adds each key of a JSON Schema as a subject, such as `slice limits.flows`, with the types and the values that it
 * takes. Where users write to the schema, that a key may be left out is a fact too.
 */
export function addSchema(facts: Facts, title: string, root: JsonSchema, use: 'written' | 'read'): void {
  const walk = (schema: JsonSchema, path: string, within: string[]) => {
    const subject = `${title} ${path}`.trim();
    const below = (key: string) => (path ? `${path}.${key}` : key);
    const types = [schema.type ?? []].flat();
    facts.add(subject, ...types.map((type) => `type ${type}`), types.includes('number') && 'type integer');
    facts.add(subject, ...(schema.enum ?? []).map((value) => `value ${value}`));
    facts.add(subject, ...(schema.propertyNames?.enum ?? []).map((key) => `key ${key}`));
    for (const [key, inner] of Object.entries<JsonSchema>(schema.properties ?? {})) {
      facts.add(`${title} ${below(key)}`, use === 'written' && !schema.required?.includes(key) && 'optional');
      walk(inner, below(key), within);
    }
    if (schema.items) walk(schema.items, `${path}[]`, within);
    if (typeof schema.additionalProperties === 'object')
      walk(schema.additionalProperties, below('*'), within);
    for (const inner of [schema.anyOf, schema.oneOf, schema.allOf].flatMap((list) => list ?? []))
      walk(inner, path, within);
    if (!schema.$ref || within.includes(schema.$ref)) return;
    const [, ...steps] = schema.$ref.split('/');
    const target = steps.reduce((inner, step) => inner?.[step], root);
    if (target) walk(target, path, [...within, schema.$ref]);
  };
  walk(root, '', []);
}

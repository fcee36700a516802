/** Checks requests against their schemas. Ajv compiles each at its first use, so that start-up pays nothing. */
import { unknownWord } from '@flowprism/policy';
import { Ajv } from 'ajv';
import type { ErrorObject } from 'ajv';
import { checkDepth } from '../json/depth.ts';
import { badField } from './api-error.ts';
import type { Schema } from './schemas.ts';

const compilers: Partial<Record<'body' | 'query', Ajv>> = {};

/** A query is all text, so its values are converted in place. A body must have the right types already. */
export function validate(part: 'body' | 'query', schema: Schema, value: unknown): void {
  checkDepth(part, value);
  const options = {
    strict: false,
    meta: false,
    validateSchema: false,
    verbose: true,
    validateFormats: false,
  };
  const check = (compilers[part] ??= new Ajv({ ...options, coerceTypes: part === 'query' })).compile(schema);
  if (check(value)) return;
  const [key, problem] = describe(check.errors!.at(-1)!);
  const path = [
    ...check.errors!.at(-1)!.instancePath.split('/').slice(1),
    ...(key === undefined ? [] : [key]),
  ];
  badField(path.join('.').slice(0, 200) || part, problem);
}

function describe({ keyword, params, message, parentSchema }: ErrorObject): [string | undefined, string] {
  if (keyword === 'required') return [String(params.missingProperty), 'is required'];
  if (keyword === 'enum')
    return [undefined, `must be one of ${(params.allowedValues as unknown[]).join(', ')}`];
  if (keyword !== 'additionalProperties') return [undefined, message ?? 'is not valid'];
  const key = String(params.additionalProperty);
  const known = Object.keys((parentSchema?.properties as object | undefined) ?? {});
  return [key, known.length > 0 ? unknownWord('field', key, known) : 'unknown field; none is taken here'];
}

/** Building blocks for the JSON Schemas of routes. */
import { parseDpid } from '@flowprism/policy';
import type { Dpid } from '@flowprism/policy';
import { badField } from './api-error.ts';

export type Schema = Readonly<Record<string, unknown>>;
export type Fields = Readonly<Record<string, Schema>>;

/** Unknown fields are refused. */
export const object = (properties: Fields, required: readonly string[] = []): Schema => ({
  type: 'object',
  additionalProperties: false,
  properties,
  required,
});
export const list = (items: Schema, description?: string): Schema => ({ type: 'array', items, description });
export const text = (description: string, maxLength = 1000): Schema => ({
  type: 'string',
  description,
  maxLength,
});
export const flag = (description: string): Schema => ({ type: 'boolean', description });
export const number = (description: string): Schema => ({ type: 'number', description });
export const integer = (description: string, minimum = 0, maximum = Number.MAX_SAFE_INTEGER): Schema => ({
  type: 'integer',
  description,
  minimum,
  maximum,
});
export const oneOf = (description: string, values: readonly string[]): Schema => ({
  description,
  enum: values,
});

export const DPID = text('A datapath id, in any form that a slice file takes.', 64);
export const SLICE = text("A slice's name. For an owner, always its own.", 64);

export function dpidIn(field: string, value: string): Dpid;
export function dpidIn(field: string, value: string | undefined): Dpid | undefined;
export function dpidIn(field: string, value: string | undefined): Dpid | undefined {
  if (value === undefined) return undefined;
  return parseDpid(value) ?? badField(field, 'not a datapath id; write 0x1 or 00:00:00:00:00:00:00:01');
}

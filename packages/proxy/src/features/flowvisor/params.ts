import { excerpt, unknownWord } from '@flowprism/policy';
import type { Dpid } from '@flowprism/policy';
import { isMapping } from '../../admin/documents/rewrite.ts';
import { FlowVisorError, parseFvDpid, parseFvInteger } from './import/values.ts';

const MAX_TEXT = 1000;

function typed<T>(noun: string, test: (value: unknown) => boolean) {
  return (name: string, value: unknown): T => {
    if (!test(value)) throw new FlowVisorError(`${name} must be ${noun}`);
    return value as T;
  };
}

const text = typed<string>(
  `text of at most ${MAX_TEXT} characters`,
  (it) => typeof it === 'string' && it.length <= MAX_TEXT,
);
const KINDS = {
  text,
  integer: parseFvInteger,
  flag: typed<boolean>('true or false', (it) => typeof it === 'boolean'),
  list: typed<unknown[]>('a list', Array.isArray),
  mapping: typed<Record<string, unknown>>('an object', isMapping),
  dpid: (name: string, value: unknown): Dpid | 'all' =>
    parseFvDpid(Number.isSafeInteger(value) ? String(value) : text(name, value)),
};

type Kind = keyof typeof KINDS;
/** By name, the kind of each parameter; `?` marks an optional one. */
export type Spec = Readonly<Record<string, Kind | `${Kind}?`>>;
export type Params<S extends Spec> = {
  [name in keyof S]: S[name] extends `${infer K extends Kind}?`
    ? ReturnType<(typeof KINDS)[K]> | undefined
    : ReturnType<(typeof KINDS)[S[name] & Kind]>;
};

/** Null counts as absent, and an unknown name is refused. */
export function readParams<const S extends Spec>(given: unknown, spec: S): Params<S> {
  const isEmpty = given === undefined || given === null || (Array.isArray(given) && given.length === 0);
  const values = KINDS.mapping('params', isEmpty ? {} : given);
  const stray = Object.keys(values).find((name) => !Object.hasOwn(spec, name));
  if (stray !== undefined) throw new FlowVisorError(unknownWord('parameter', stray, Object.keys(spec)));
  const entries = Object.entries(spec).map(([name, kind]) => {
    const value = values[name] ?? undefined;
    if (value === undefined && !kind.endsWith('?')) throw new FlowVisorError(`${excerpt(name)} is required`);
    return [name, value === undefined ? undefined : KINDS[kind.replace('?', '') as Kind](name, value)];
  });
  return Object.fromEntries(entries) as Params<S>;
}

export function readList(given: unknown): unknown[] {
  return KINDS.list('params', given);
}

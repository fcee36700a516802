import { FaultError, excerpt } from '../files/fault.ts';
import { checkSchema } from '../files/schema-check.ts';
import type { JsonSchema, Path } from '../files/schema-check.ts';
import type { YamlDocument } from '../files/yaml-document.ts';
import { isMapping } from '../files/yaml-syntax.ts';
import { BadValue } from '../values/bad-value.ts';
import { parseDpid } from '../values/dpid.ts';
import type { Dpid, Fault } from './slice.ts';

const MAX_FAULTS = 1000;

/** A slice file, or a part of one, past the schema. The rest of it is read around what the schema refused. */
export class CheckedDocument {
  private readonly refused = new Set<string>();

  /** Adds to `faults`, and throws them once there is no use in going on. */
  constructor(
    readonly yaml: YamlDocument,
    schema: JsonSchema,
    private readonly faults: Fault[],
  ) {
    const problems = checkSchema(schema, yaml.value, (path) => yaml.text(path));
    for (const { path, message, part } of problems) {
      this.fault(path, message, part);
      this.refused.add(path.slice(0, path[0] === 'flowspace' ? 2 : 1).join('/'));
    }
    if (this.refused.has('')) throw new FaultError(faults);
  }

  /** The value of a top-level key, or a rule, unless the schema refused something in it. */
  get<T>(key: string, index?: number): T | undefined {
    if (this.refused.has(key) || (this.refused.size > 0 && this.refused.has(`${key}/${index}`)))
      return undefined;
    const value = (this.yaml.value as Record<string, unknown>)[key];
    return (index === undefined ? value : (value as unknown[])[index]) as T | undefined;
  }

  fault(path: Path, message: string, part?: 'key' | 'value'): void {
    if (this.faults.push(this.yaml.fault(path, message, part)) >= MAX_FAULTS)
      throw new FaultError(this.faults);
  }

  /** Runs a parser, and turns its complaint into a fault at `path`. */
  attempt<T>(path: Path, parse: () => T): T | undefined {
    try {
      return parse();
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      this.fault(path, error.message);
      return undefined;
    }
  }

  switchAt(path: Path, value: string | number): Dpid | 'all' {
    if (/^(?:all|any)$/i.test(String(value))) return 'all';
    const dpid = parseDpid(this.yaml.text(path) ?? value);
    const forms = '0x1, 00:00:00:00:00:00:00:01, 16 hexadecimal digits, a decimal number, or all';
    if (!dpid)
      this.fault(path, `${excerpt(this.yaml.text(path) ?? value)} is not a datapath id; write ${forms}`);
    return dpid ?? 'all';
  }
}

/** Plain data only: class instances guard themselves, and are slower when frozen. */
export function deepFreeze<T>(value: T): T {
  const isPlain =
    Array.isArray(value) || (isMapping(value) && Object.getPrototypeOf(value) === Object.prototype);
  if (isPlain && !Object.isFrozen(value)) {
    for (const child of Object.values(Object.freeze(value))) deepFreeze(child);
  }
  return value;
}

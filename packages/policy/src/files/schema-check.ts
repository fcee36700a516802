import { Ajv } from 'ajv';
import type { AnySchemaObject, ErrorObject, SchemaObject, ValidateFunction } from 'ajv';
import { excerpt } from './fault.ts';
import { unknownWord } from './suggest.ts';
import { isMapping } from './yaml-syntax.ts';

/** Draft-07. Where a value is wrong, the message gives the first of the schema's `examples`. */
export type JsonSchema = SchemaObject;
export type Path = readonly (string | number)[];

export interface Problem {
  readonly path: Path;
  readonly message: string;
  readonly part?: 'key' | 'value';
}

const MAX_PROBLEMS = 100;
const TYPE_NAMES: Record<string, string> = {
  object: 'a mapping (key: value)',
  array: 'a list',
  string: 'text',
  integer: 'a whole number',
  number: 'a number',
  boolean: 'true or false',
  null: 'empty',
};

let ajv: Ajv | undefined;
const validators = new WeakMap<JsonSchema, ValidateFunction>();

function validator(schema: JsonSchema): ValidateFunction {
  // Compiling the meta-schema would double the start-up time, and the schemas are our own.
  ajv ??= new Ajv({
    allErrors: true,
    verbose: true,
    strict: false,
    meta: false,
    validateSchema: false,
    addUsedSchema: false,
    code: { optimize: false },
  });
  if (!validators.has(schema)) validators.set(schema, ajv.compile(schema));
  return validators.get(schema)!;
}

/** Validates `data`, first converting in place each scalar whose text fits the type that is wanted. */
export function checkSchema(
  schema: JsonSchema,
  data: unknown,
  textAt: (path: Path) => string | undefined,
): Problem[] {
  const validate = validator(schema);
  if (validate(data)) return [];
  const converted = new Set<string>();
  for (const error of validate.errors!) {
    if (error.keyword !== 'type' || converted.has(error.instancePath)) continue;
    if (convert(data, error, textAt)) converted.add(error.instancePath);
  }
  if (converted.size > 0 && validate(data)) return [];
  const problems = relevant(validate.errors!.slice(0, MAX_PROBLEMS)).map(describe);
  if (validate.errors!.length > MAX_PROBLEMS) {
    problems.push({ path: [], message: 'the file has more faults than are listed; mend these first' });
  }
  return problems;
}

function convert(data: unknown, error: ErrorObject, textAt: (path: Path) => string | undefined): boolean {
  const path = pathOf(error);
  if (path.length === 0 || typeof error.data === 'object') return false;
  const text = textAt(path) ?? String(error.data);
  const types = typesOf(error);
  let value: unknown;
  if (types.includes('string')) value = text;
  else if (types.includes('boolean') && /^(?:true|yes|on|false|no|off)$/i.test(text)) {
    value = /^(?:true|yes|on)$/i.test(text);
  } else if (types.includes('integer') || types.includes('number')) {
    if (text.trim() !== '' && Number.isFinite(Number(text))) value = Number(text);
  }
  if (value === undefined) return false;
  const parent = path.slice(0, -1).reduce((node, step) => (node as Record<string, unknown>)[step], data);
  (parent as Record<string, unknown>)[path.at(-1)!] = value;
  return true;
}

/** One slip makes several errors: in each branch of an anyOf, or a missing key beside its misspelling. */
function relevant(errors: ErrorObject[]): ErrorObject[] {
  const telling = errors.filter((error) => error.keyword !== 'if' && error.propertyName === undefined);
  return telling.filter((error) => {
    const here = telling.filter((other) => other !== error && other.instancePath === error.instancePath);
    if (error.keyword === 'required') {
      const guess = `did you mean ${error.params.missingProperty}?`;
      return !here.some((other) => describe(other).message.endsWith(guess));
    }
    const deeper = telling.some((other) => other.instancePath.startsWith(`${error.instancePath}/`));
    if (isChoice(error)) return here.length === 0 && !deeper;
    if (error.keyword !== 'type') {
      return here.some(isChoice) || !here.some((other) => other.keyword === 'type');
    }
    if (!here.some(isChoice)) return true;
    if (deeper || here.some((other) => other.keyword !== 'type' && !isChoice(other))) return false;
    const branches = telling.filter((other) => other.keyword === 'type' && here.includes(other));
    if (branches.some((other) => telling.indexOf(other) < telling.indexOf(error))) return false;
    error.params.type = [error, ...branches].flatMap(typesOf);
    return true;
  });
}

function describe(error: ErrorObject): Problem {
  const path = pathOf(error);
  const { params, parentSchema = {} } = error;
  const key = path.findLast((step) => !/^\d+$/.test(step));
  const subject =
    key === undefined ? 'the file' : key === path.at(-1) ? excerpt(key) : `an item of ${excerpt(key)}`;
  const wrong = (demand: string): Problem => ({
    path,
    message: `${subject} must ${demand}${exampleOf(parentSchema)}`,
  });
  switch (error.keyword) {
    case 'additionalProperties': {
      const name = String(params.additionalProperty);
      const message = unknownWord('key', name, Object.keys(parentSchema.properties ?? {}));
      return { path: [...path, name], message, part: 'key' };
    }
    case 'propertyNames': {
      const name = String(params.propertyName);
      const message = `the name ${excerpt(name)} is not allowed here${exampleOf(error.schema as JsonSchema)}`;
      return { path: [...path, name], message, part: 'key' };
    }
    case 'required': {
      const example = exampleOf(parentSchema.properties?.[params.missingProperty] ?? {});
      return { path, message: `${subject} lacks the key ${params.missingProperty}; add it${example}` };
    }
    case 'type': {
      const wanted = [...new Set(typesOf(error))].map((type) => TYPE_NAMES[type]).join(' or ');
      if (error.data !== null) return wrong(`be ${wanted}, not ${kindOf(error.data)}`);
      return { path, message: `${subject} is empty; write ${wanted}${exampleOf(parentSchema)}` };
    }
    case 'enum':
      if (error.data === null)
        return { path, message: `${subject} is empty; write one of ${params.allowedValues.join(', ')}` };
      return { path, message: unknownWord('value', excerpt(error.data), params.allowedValues.map(String)) };
    case 'const':
      return wrong(`be ${excerpt(params.allowedValue)}, not ${kindOf(error.data)}`);
    case 'minimum':
      return wrong(`be at least ${params.limit}, not ${kindOf(error.data)}`);
    case 'maximum':
      return wrong(`be at most ${params.limit}, not ${kindOf(error.data)}`);
    case 'pattern':
      return wrong(`have the form ${params.pattern}, which ${kindOf(error.data)} has not`);
    case 'anyOf':
    case 'oneOf':
      return wrong('take exactly one of its allowed forms');
    default:
      return wrong((error.message ?? 'be valid').replace(/^must /, '').replace('NOT', 'not'));
  }
}

function isChoice(error: ErrorObject): boolean {
  return error.keyword === 'anyOf' || error.keyword === 'oneOf';
}

function exampleOf(schema: AnySchemaObject): string {
  return schema.examples ? `, for example ${excerpt(schema.examples[0])}` : '';
}

function kindOf(value: unknown): string {
  return Array.isArray(value) ? 'a list' : isMapping(value) ? 'a mapping' : excerpt(value);
}

function typesOf(error: ErrorObject): string[] {
  return [error.params.type as string | string[]].flat();
}

function pathOf(error: ErrorObject): string[] {
  const steps = error.instancePath.split('/').slice(1);
  return steps.map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
}

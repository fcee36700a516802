/** The OpenAPI document, made from the same declarations that check the requests. */
import { VERSION } from '../../engine/version.ts';
import type { Route } from '../api.ts';
import { list, text } from './schemas.ts';
import type { Schema } from './schemas.ts';

const json = (schema: Schema) => ({ 'application/json': { schema } });

const ERROR: Schema = {
  type: 'object',
  required: ['error'],
  properties: {
    error: text('What is wrong, and what to do.'),
    field: text('The field of the request that is at fault.'),
    faults: list({ type: 'object' }, 'For slice files: the file, line, column and message of each fault.'),
  },
};

export function describeApi(prefix: string, routes: readonly Route[]): object {
  const paths: Record<string, Record<string, object>> = {};
  for (const route of routes) {
    const path = prefix + route.path.replace(/:(\w+)/g, '{$1}');
    (paths[path] ??= {})[route.method.toLowerCase()] = operationOf(route);
  }
  return {
    openapi: '3.1.0',
    info: { title: 'flowprism', version: VERSION },
    security: [{ token: [] }],
    components: {
      securitySchemes: { token: { type: 'http', scheme: 'bearer' } },
      responses: { Error: { description: 'A refusal.', content: json(ERROR) } },
    },
    paths,
  };
}

function operationOf({
  method,
  path,
  summary,
  roles = [],
  query = {},
  required,
  body,
  yaml,
  response,
}: Route) {
  const inPath = [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
  const inQuery = Object.entries(query).map(([name, { description, ...schema }]) => ({
    name,
    in: 'query',
    description,
    required: required?.includes(name) ?? false,
    schema,
  }));
  const words = path.match(/[a-z\d]+/gi)!.map((word) => word[0]!.toUpperCase() + word.slice(1));
  const asYaml = yaml && { 'application/yaml': { schema: { type: 'string' } } };
  return {
    operationId: method.toLowerCase() + words.join(''),
    summary,
    tags: [path.split('/')[1]],
    description: `Roles: ${['admin', ...roles].join(', ')}.`,
    'x-roles': ['admin', ...roles],
    parameters: [...inPath, ...inQuery],
    requestBody: body && { required: true, content: { ...json(body), ...asYaml } },
    responses: {
      '2XX': { description: 'Done.', content: response && json(response) },
      default: { $ref: '#/components/responses/Error' },
    },
  };
}

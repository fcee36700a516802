import type { ProxyProcess } from '@flowprism/lab';

export const API = '/api/v1';

interface Parameter {
  readonly name: string;
  readonly in: string;
  readonly required: boolean;
  readonly schema: { readonly maximum?: number };
}

/** Reads an answer to its end. Says how large it was, or how it failed. */
export async function outcome(answer: Promise<Response>): Promise<string> {
  const { ok, status, body } = await answer;
  let bytes = 0;
  for await (const chunk of body ?? []) bytes += (chunk as Uint8Array).length;
  return ok ? `${Math.ceil(bytes / 1024).toLocaleString('en-US')} KiB` : `status ${status}`;
}

/** Each GET route that the proxy describes, with `values` for what it requires; and again with its largest limit. */
export async function readRoutes(proxy: ProxyProcess, values: Record<string, string>): Promise<string[]> {
  const { paths } = (await (await proxy.api(`${API}/openapi.json`)).json()) as {
    paths: Record<string, { get?: { parameters?: Parameter[] } }>;
  };
  const valueOf = (name: string) => encodeURIComponent(values[name] ?? name);
  return Object.entries(paths).flatMap(([template, { get }]) => {
    if (!get) return [];
    const path = template.replace(/\{(\w+)\}/g, (_, name: string) => valueOf(name));
    const inQuery = (get.parameters ?? []).filter((each) => each.in === 'query');
    const query = inQuery.filter(({ required }) => required).map(({ name }) => `${name}=${valueOf(name)}`);
    const most = inQuery.find(({ name }) => name === 'limit')?.schema.maximum;
    const queries = most ? [query, [...query, `limit=${most}`]] : [query];
    return queries.map((pairs) => (pairs.length > 0 ? `${path}?${pairs.join('&')}` : path));
  });
}

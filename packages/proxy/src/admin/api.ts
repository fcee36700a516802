/** What a module of routes is given. A module is a function `(api: Api) => void`, listed in cli/modules.ts. */
import type { FastifyReply } from 'fastify';
import type { Metrics } from './metrics/collectors.ts';
import type { Proxy } from '../runtime/proxy.ts';
import type { AuditLog } from './access/audit.ts';
import type { Caller, Role } from './access/token-store.ts';
import type { Tokens } from './access/tokens.ts';
import type { SliceDocuments } from './documents/documents.ts';
import type { EventHub } from './events/hub.ts';
import type { Fields, Schema } from './http/schemas.ts';
import type { NetworkView } from './view/view.ts';

export interface Services {
  readonly proxy: Proxy;
  readonly documents: SliceDocuments;
  readonly tokens: Tokens;
  readonly view: NetworkView;
  readonly events: EventHub;
  readonly metrics: Metrics;
  readonly audit: AuditLog;
}

export interface Api extends Services {
  readonly route: <Input extends Inputs = Inputs>(route: Route<Input>) => void;
}

export type Module = (api: Api) => void;

export interface Inputs {
  params?: object;
  query?: object;
  body?: unknown;
}

/** A request that has passed its role check and its schemas. */
export interface Call<Input extends Inputs = Inputs> {
  readonly caller: Caller;
  readonly params: Input['params'] & object;
  readonly query: Input['query'] & object;
  readonly body: Input['body'];
  header(name: string): string | undefined;
  /** For a status or a header. The handler's result is the body; no result is a 204. */
  readonly reply: FastifyReply;
}

export interface Route<Input extends Inputs = Inputs> {
  readonly method: 'GET' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  /** Below `/api/v1`, such as `/slices/:slice/paths`. */
  readonly path: string;
  readonly summary: string;
  /**
   * Who may call it besides an admin. An owner is held to its own slice wherever the path or the query has
   * `slice`, and a `slice` that it leaves out of the query is filled in.
   */
  readonly roles?: readonly Exclude<Role, 'admin'>[];
  readonly query?: Fields;
  /** The query's fields that must be there. */
  readonly required?: readonly string[];
  readonly body?: Schema;
  /** The body may also be YAML, which then arrives as a string and skips the schema. */
  readonly yaml?: boolean;
  /** A long JSON body arrives as a `LongBody`, and skips the schema. */
  readonly long?: boolean;
  /** For the OpenAPI document alone. */
  readonly response?: Schema;
  /** It changes nothing, though it is not a GET, and so stays out of the audit log. */
  readonly readOnly?: boolean;
  handle(call: Call<Input>): unknown;
}

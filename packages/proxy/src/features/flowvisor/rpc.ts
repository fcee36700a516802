import { unknownWord } from '@flowprism/policy';
import type { Caller } from '../../admin/access/token-store.ts';
import type { Services } from '../../admin/api.ts';
import { isMapping } from '../../admin/documents/rewrite.ts';
import { ApiError } from '../../admin/http/api-error.ts';
import { asApiError } from '../../admin/http/errors.ts';
import { parseJson } from '../../admin/json/read.ts';
import { inApiTurns } from '../../admin/turns.ts';
import { Callbacks } from './callbacks.ts';
import { MAX_WARNINGS } from './changes.ts';
import { FlowVisorError } from './import/values.ts';
import type { Method } from './method.ts';
import { CALLBACK_METHODS } from './methods/callbacks.ts';
import { CONFIG_METHODS } from './methods/config.ts';
import { flowspaceMethods } from './methods/flowspace.ts';
import { monitoringMethods } from './methods/monitoring.ts';
import { SLICE_METHODS } from './methods/slices.ts';
import { FlowVisorStore } from './store.ts';

/** JSON-RPC 2.0, section 5.1. */
const CODES = { parse: -32700, request: -32600, method: -32601, params: -32602, internal: -32603 };

/** FlowVisor's JSON-RPC methods. As there, a call without an id is answered too, and there are no batches. */
export class FlowVisorRpc {
  private readonly methods: ReadonlyMap<string, Method>;
  private readonly store: FlowVisorStore;
  private readonly callbacks: Callbacks;

  constructor(private readonly services: Services) {
    const all = [SLICE_METHODS, flowspaceMethods(), CONFIG_METHODS, monitoringMethods(), CALLBACK_METHODS];
    this.methods = new Map(all.flatMap((methods) => Object.entries(methods)));
    this.store = new FlowVisorStore(services);
    this.callbacks = new Callbacks(services);
  }

  close(): void {
    this.callbacks.close();
  }

  async answer(body: string, caller: Caller, peer: string): Promise<object> {
    let request: unknown;
    try {
      request = await inApiTurns(parseJson(Buffer.from(body)));
    } catch {
      return failure(null, CODES.parse, 'the body is not JSON');
    }
    if (!isMapping(request) || typeof request.method !== 'string') {
      return failure(null, CODES.request, 'send one object with a method');
    }
    const { method: name, params } = request;
    const id = typeof request.id === 'object' ? null : (request.id ?? null);
    const method = this.methods.get(name);
    if (!method) return failure(id, CODES.method, unknownWord('method', name, [...this.methods.keys()]));
    const { services, store, callbacks } = this;
    const warnings = new Set<string>();
    const warn = (message: string) => void (warnings.size < MAX_WARNINGS && warnings.add(message));
    let status = 200;
    try {
      if (caller.role !== 'admin' && !(caller.role === 'owner' && method.forOwners)) {
        throw new ApiError(403, 'this needs an admin');
      }
      if (method.changes) services.tokens.pace.spend(caller, 'changes');
      const result = await method.run(params, { services, store, callbacks, caller, warn, text: body });
      for (const message of warnings) this.report(`${name}: ${message}`);
      return { jsonrpc: '2.0', id, result };
    } catch (error) {
      const known = error instanceof FlowVisorError ? new ApiError(400, error.message) : asApiError(error);
      status = known?.status ?? 500;
      if (known)
        return failure(
          id,
          status === 403 || status === 429 ? CODES.request : CODES.params,
          `${name}: ${known.message}`,
        );
      services.proxy.log.error({ err: error, method: name }, 'internal error');
      return failure(id, CODES.internal, `${name}: internal error; see the proxy's log`);
    } finally {
      // Parameters that were not understood may hold a password under any name.
      const detail = status === 200 ? withoutSecrets(params) : undefined;
      if (method.changes)
        services.audit.record({ caller, peer, action: `flowvisor ${name}`, status, detail });
    }
  }

  /** fvctl has no way to show a warning. */
  private report(message: string): void {
    this.services.proxy.log.warn({ api: 'flowvisor' }, message);
    this.services.events.publish({ type: 'flowvisor', message });
  }
}

function failure(id: unknown, code: number, message: string): object {
  return { jsonrpc: '2.0', id, error: { code, message } };
}

function withoutSecrets(params: unknown): unknown {
  return isMapping(params) ? { ...params, password: undefined } : params;
}

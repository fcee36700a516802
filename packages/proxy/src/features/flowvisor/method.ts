import type { Caller } from '../../admin/access/token-store.ts';
import type { Services } from '../../admin/api.ts';
import { ApiError } from '../../admin/http/api-error.ts';
import type { Callbacks } from './callbacks.ts';
import type { Client } from './changes.ts';
import { readParams } from './params.ts';
import type { Params, Spec } from './params.ts';
import type { FlowVisorStore } from './store.ts';

export interface Call extends Client {
  readonly services: Services;
  readonly store: FlowVisorStore;
  readonly callbacks: Callbacks;
  /** The request as it came, which is quicker to hand to another thread than its parameters. */
  readonly text: string;
}

export interface Method {
  /** Whether a slice's owner may call it. The method must then keep to `visible` slices. */
  readonly forOwners?: boolean;
  /** Such calls are audited. */
  readonly changes?: boolean;
  run(params: unknown, call: Call): unknown;
}

export type Methods = Readonly<Record<string, Method>>;

/** A method with named parameters. */
export function method<const S extends Spec>(
  traits: Omit<Method, 'run'>,
  spec: S,
  run: (params: Params<S>, call: Call) => unknown,
): Method {
  return { ...traits, run: (params, call) => run(readParams(params, spec), call) };
}

export function visible({ role, slice }: Caller, name: string): boolean {
  return role === 'admin' || slice === name;
}

/** Refuses another's slice before looking for it, so that the answer does not say whether it exists. */
export function sliceFor({ caller, store }: Call, name: string) {
  if (!visible(caller, name)) throw new ApiError(403, `this login is for the slice ${caller.slice} alone`);
  return store.read().model.slice(name);
}

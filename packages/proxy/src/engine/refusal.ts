import { OpenFlowError } from '@flowprism/openflow';
import type { ErrorKind } from '@flowprism/openflow';
import type { Location } from '@flowprism/policy';

/** A message that policy forbids. `at` is the line of the slice file that says so. */
export class Refusal extends OpenFlowError {
  readonly at: Location | undefined;

  constructor(kind: ErrorKind, reason: string, at?: Location) {
    super(kind, reason);
    this.at = at;
  }
}

/** A switch that cannot be sliced as things stand. The message is for the admin. */
export class Unservable extends Error {}

/** The result, or the refusal in its place. */
export function outcome<Result>(action: () => Result): Result | OpenFlowError {
  try {
    return action();
  } catch (error) {
    if (error instanceof OpenFlowError) return error;
    throw error;
  }
}

/** The result, or undefined for a refusal. */
export function attempt<Result>(action: () => Result): Result | undefined {
  const result = outcome(action);
  return result instanceof OpenFlowError ? undefined : result;
}

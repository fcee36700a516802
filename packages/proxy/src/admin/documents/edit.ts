import type { ErrorClass, Job } from '../../runtime/policy/jobs.ts';
import { ApiError } from '../http/api-error.ts';
import { Draft } from './draft.ts';
import type { Standing } from './draft.ts';
import type { Writes } from './shelf.ts';

/** A look at the slice files, or a change to them, for `SliceDocuments`. Each is listed in cli/policy-thread.ts. */
export type Edit<Input, Output> = Job<
  { readonly standing: Standing; readonly input: Input },
  { readonly output: Output; readonly writes: Writes }
>;

/** `edit` runs on the policy thread, so all that it needs must be in its input. */
export function defineEdit<Input, Output = void>(
  name: string,
  edit: (draft: Draft, input: Input) => Output,
  errors: readonly ErrorClass[] = [],
): Edit<Input, Output> {
  return {
    name,
    errors: [ApiError, ...errors],
    run({ standing, input }, compile) {
      const draft = new Draft(standing, compile);
      return { output: edit(draft, input), writes: draft.writes };
    },
  };
}

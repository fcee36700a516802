import type { Millis } from '../../engine/time.ts';
import type { PolicySource } from '../../runtime/policy/source.ts';
import type { Caller } from '../access/token-store.ts';
import { ApiError } from '../http/api-error.ts';
import type { Edit } from './edit.ts';
import type { Shelf } from './shelf.ts';

export type { SliceData, SliceDocument } from './document.ts';
export { noSuchSlice } from './draft.ts';

const ATTEMPTS = 20;

/** Reads and changes slice files, by running edits on the policy thread. */
export class SliceDocuments {
  #last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly shelf: Shelf,
    private readonly source: PolicySource,
    private readonly bill: (caller: Caller, ms: Millis) => void,
  ) {}

  /** Stores nothing. Throws what `write` would: an ApiError, or a FaultError. */
  async read<Input, Output>(edit: Edit<Input, Output>, input: Input, caller: Caller): Promise<Output> {
    return (await this.#run(edit, input, caller)).output;
  }

  /** All or nothing. The new policy is in force when it resolves. The edit runs again if someone else wrote first. */
  write<Input, Output>(edit: Edit<Input, Output>, input: Input, caller: Caller): Promise<Output> {
    // One at a time, so that only other nodes and editors can cost an attempt.
    const run = () => this.#write(edit, input, caller);
    return (this.#last = this.#last.then(run, run));
  }

  async #write<Input, Output>(edit: Edit<Input, Output>, input: Input, caller: Caller): Promise<Output> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const { output, writes, revision } = await this.#run(edit, input, caller);
      if (writes.size === 0 || (await this.shelf.commit(writes, revision))) return output;
    }
    throw new ApiError(409, 'others keep changing the slices; try again');
  }

  async #run<Input, Output>(edit: Edit<Input, Output>, input: Input, caller: Caller) {
    const { shelf, source } = this;
    const { files, revision } = await shelf.read();
    // Which file is which slice follows from the policy in force.
    await source.loading;
    const names = new Map(source.policy.slices.map(({ at, name }) => [at.file, name]));
    const standing = { files, names, valid: source.faults.length === 0, folder: shelf.folder };
    const took = (ms: Millis) => this.bill(caller, ms);
    return {
      revision,
      ...(await source.thread.run(
        edit,
        { standing, input },
        { given: files.map(({ bytes }) => bytes), took },
      )),
    };
  }
}

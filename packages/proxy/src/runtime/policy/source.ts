import { FaultError, formatFault, heldParts, packPolicy, Policy, unpackPolicy } from '@flowprism/policy';
import type { PackedPolicy, SourceFile } from '@flowprism/policy';
import { finish } from '../../engine/work.ts';
import type { Work } from '../../engine/work.ts';
import { inTurns } from '../turns.ts';
import { newCompiler } from './jobs.ts';
import type { Job } from './jobs.ts';
import { PolicyThread, ThreadFailure } from './thread.ts';

/** From where the files are to a packed policy, and what else was stored with them. Undefined if they are being changed. */
export type LoadJob<Place, Note> = Job<
  { readonly place: Place; readonly held: readonly string[] },
  { readonly packed: PackedPolicy; readonly note: Note } | undefined
>;

/** `stale`: the files changed meanwhile, and nothing was done. A failure of the thread is among the `faults` too. */
export type Outcome = 'tried' | 'stale' | ThreadFailure;

export function loadJob<Place, Note>(
  name: string,
  read: (place: Place) => { readonly files: readonly SourceFile[]; readonly note: Note } | undefined,
): LoadJob<Place, Note> {
  return {
    name,
    run({ place, held }, compile) {
      const found = read(place);
      return found && { packed: packPolicy(compile(found.files), held), note: found.note };
    },
  };
}

export const LOAD_FILES = loadJob('load files', (files: readonly SourceFile[]) => ({
  files,
  note: undefined,
}));

/**
 * Where the policy comes from. A load compiles on the policy thread, unpacks and prepares in turns, and changes
 * nothing until one short last step. Loads go one at a time, and each starts from the files as they are then.
 */
export abstract class PolicySource<Place = unknown, Note = unknown> {
  /** The last good policy. */
  policy = Policy.EMPTY;
  /** What is wrong with the present files, a line each. Empty when they are what `policy` says. */
  faults: readonly string[] = [];
  /** Settles when the loads asked for so far are over. Undefined while there is none. */
  loading: Promise<Outcome> | undefined;
  readonly thread = new PolicyThread();
  readonly #job: LoadJob<Place, Note>;
  #waiting: Promise<Outcome> | undefined;
  /** Counts `reload` and `close`, each of which makes a load that is under way worthless. */
  #era = 0;
  #closed = false;
  #changed = () => {};
  #prepare: ((policy: Policy) => Work) | undefined;

  constructor(job: LoadJob<Place, Note>) {
    this.#job = job;
  }

  /** Where the files are now. */
  protected abstract place(): Place;

  /** Part of the step that ends an attempt. `loaded` is absent if that failed. */
  protected abstract tried(place: Place, loaded?: { readonly note: Note }): void;

  /** `changed` is called after each attempt to load, good or bad. `prepare` may do its work ahead, but must change nothing. */
  watch(changed: () => void, prepare?: (policy: Policy) => Work): void {
    this.#changed = changed;
    this.#prepare = prepare;
  }

  /** Resolves when the files as they are now, or newer ones, are in force or found faulty. */
  load(): Promise<Outcome> {
    if (this.#waiting) return this.#waiting;
    const start = () => {
      this.#waiting = undefined;
      return this.#attempt();
    };
    const mine: Promise<Outcome> = (this.loading ? this.loading.then(start, start) : start()).finally(() => {
      if (this.loading === mine) this.loading = undefined;
    });
    if (this.loading) this.#waiting = mine;
    return (this.loading = mine);
  }

  /** Loads now and on this thread, so that everything else waits. */
  reload(): void {
    const place = this.place();
    this.#era++;
    try {
      if (!this.loadHere(place)) return;
    } catch (error) {
      this.#fail(place, error);
    }
    this.#changed();
  }

  /** What these files would be as a policy. Throws a FaultError. */
  async compile(files: readonly SourceFile[]): Promise<Policy> {
    const { policy } = this;
    const { packed } = (await this.thread.run(LOAD_FILES, { place: files, held: heldParts(policy) }))!;
    return inTurns(unpackPolicy(packed, policy));
  }

  close(): void {
    this.#era++;
    this.#closed = true;
    this.thread.close();
  }

  /** Throws if the files are not valid. False if they are being changed. */
  protected loadHere(place: Place): boolean {
    // Only the packed form is kept: the workings of a large policy would slow every collection of garbage.
    const loaded = this.#job.run({ place, held: heldParts(this.policy) }, newCompiler());
    if (loaded) this.#take(place, finish(unpackPolicy(loaded.packed, this.policy)), loaded);
    return loaded !== undefined;
  }

  async #attempt(): Promise<Outcome> {
    const [place, era, previous] = [this.place(), this.#era, this.policy];
    let outcome: Outcome = 'tried';
    try {
      const loaded = await this.thread.run(this.#job, { place, held: heldParts(previous) });
      if (!loaded) return 'stale';
      const policy = await inTurns(this.#unpack(loaded.packed, previous));
      if (era === this.#era) this.#take(place, policy, loaded);
    } catch (error) {
      if (error instanceof ThreadFailure) outcome = error;
      if (era === this.#era && !this.#closed) this.#fail(place, error);
    }
    if (era === this.#era && !this.#closed) this.#changed();
    return outcome;
  }

  *#unpack(packed: PackedPolicy, previous: Policy): Work<Policy> {
    const policy = yield* unpackPolicy(packed, previous);
    if (this.#prepare) yield* this.#prepare(policy);
    // The last step gets a turn of its own.
    yield (resume) => setImmediate(resume);
    return policy;
  }

  #take(place: Place, policy: Policy, loaded: { readonly note: Note }): void {
    this.policy = policy;
    this.faults = [];
    this.tried(place, loaded);
  }

  #fail(place: Place, error: unknown): void {
    this.faults = error instanceof FaultError ? error.faults.map(formatFault) : [(error as Error).message];
    this.tried(place);
  }
}

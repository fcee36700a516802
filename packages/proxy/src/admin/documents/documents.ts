import { basename } from 'node:path';
import { compilePolicy, FaultError, isSliceName } from '@flowprism/policy';
import type { Fault, Policy, SourceFile } from '@flowprism/policy';
import { SECTIONS } from '../../runtime/policy/sections.ts';
import type { PolicySource } from '../../runtime/policy/source.ts';
import { ApiError } from '../http/api-error.ts';
import { openDocument, textFor } from './document.ts';
import type { SliceData, SliceDocument } from './document.ts';
import { withFields } from './fields.ts';
import type { Shelf } from './shelf.ts';

export type { SliceData, SliceDocument };

export interface Change {
  readonly name: string;
  /** Text is stored as it is; data is merged into the present text, keeping comments; null deletes. */
  readonly content: string | SliceData | null;
  /** An `If-Match` header: the change is refused unless the file has one of these ETags. */
  readonly ifMatch?: string;
  /** Refuses the change if the slice exists. */
  readonly create?: boolean;
}

/** Changes, or what works them out from the present files. It runs again if someone else wrote first. */
export type Changes =
  readonly Change[] | ((present: ReadonlyMap<string, SliceDocument>) => readonly Change[]);

export interface Checked {
  /** The policy that the changes lead to; undefined while other files keep faults that they had before. */
  readonly policy: Policy | undefined;
  /** All the files as they would be. */
  readonly files: readonly SourceFile[];
  readonly before: ReadonlyMap<string, SliceDocument>;
  readonly after: ReadonlyMap<string, SliceDocument>;
}

const ATTEMPTS = 20;

/** Reads and changes slice files. Each change is checked against all the files before any is written. */
export class SliceDocuments {
  #last: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly shelf: Shelf,
    private readonly source: PolicySource,
  ) {}

  async all(): Promise<ReadonlyMap<string, SliceDocument>> {
    return this.#index((await this.shelf.read()).files);
  }

  /** Throws a 404. */
  async read(name: string): Promise<SliceDocument> {
    return (await this.all()).get(name) ?? noSuchSlice(name);
  }

  /** Throws what `write` would: an ApiError, or a FaultError. */
  async check(changes: Changes): Promise<Checked> {
    return this.#plan((await this.shelf.read()).files, changes);
  }

  /** All or nothing. The new policy is in force when it resolves. */
  write(changes: Changes): Promise<Checked> {
    // One at a time, so that only other nodes and editors can cost an attempt.
    const run = () => this.#write(changes);
    return (this.#last = this.#last.then(run, run));
  }

  async #write(changes: Changes): Promise<Checked> {
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const { files, revision } = await this.shelf.read();
      const plan = this.#plan(files, changes);
      if (plan.writes.size === 0 || (await this.shelf.commit(plan.writes, revision))) return plan;
    }
    throw new ApiError(409, 'others keep changing the slices; try again');
  }

  /** Changes one slice's data in place. */
  async edit(name: string, change: (data: SliceData) => unknown, ifMatch?: string): Promise<SliceDocument> {
    const { after } = await this.write((present) => {
      const data = editable(present.get(name) ?? noSuchSlice(name));
      change(data);
      return [{ name, content: data, ifMatch }];
    });
    return after.get(name)!;
  }

  #plan(present: readonly SourceFile[], changes: Changes) {
    const before = this.#index(present);
    const contents = new Map(present.map(({ file, bytes }) => [file, bytes]));
    const writes = new Map<string, Buffer | undefined>();
    const names = new Map<string, string>();
    const drafts = new Map<string, string>();
    for (const change of typeof changes === 'function' ? changes(before) : changes) {
      const { name, content } = change;
      const old = before.get(name);
      checkConditions(change, old);
      const file = old?.file ?? this.shelf.fileFor(name);
      if (!old && contents.has(file))
        throw new ApiError(409, `${file} holds another slice; choose another name`);
      const text = content === null || typeof content === 'string' ? content : textFor(old, content);
      if (text === old?.text) continue;
      if (text === null) contents.delete(file);
      else contents.set(file, Buffer.from(text));
      writes.set(file, contents.get(file));
      if (text !== null) names.set(file, name);
      if (text !== null && text !== content) drafts.set(file, text);
    }
    const files = [...contents]
      .map(([file, bytes]) => ({ file, bytes }))
      .sort((a, b) => (a.file < b.file ? -1 : 1));
    const policy = this.#judge(files, present, writes);
    if (policy instanceof FaultError) throw withFields(policy, drafts);
    const after = this.#index(files, policy);
    for (const [file, name] of names) {
      if (after.get(name)?.file !== file)
        throw new ApiError(400, `name: must be ${name}, as in the address`, { field: 'name' });
    }
    return { policy, files, before, after, writes };
  }

  /** Broken files can be mended one at a time: a change passes if it leaves fewer faults, and no new one. */
  #judge(files: readonly SourceFile[], present: readonly SourceFile[], writes: ReadonlyMap<string, unknown>) {
    const outcome = this.#compile(files);
    if (!(outcome instanceof FaultError)) return outcome;
    const earlier = this.source.faults.length > 0 ? this.#compile(present) : undefined;
    const id = (fault: Fault) => JSON.stringify(fault);
    const known = new Set(earlier instanceof FaultError ? earlier.faults.map(id) : []);
    const old = outcome.faults.every((fault) => known.has(id(fault)) && !writes.has(fault.file));
    return old && outcome.faults.length < known.size ? undefined : outcome;
  }

  #compile(files: readonly SourceFile[]): Policy | FaultError {
    try {
      return compilePolicy(files, { previous: this.source.policy, sections: SECTIONS });
    } catch (error) {
      if (error instanceof FaultError) return error;
      throw error;
    }
  }

  /** A file that the policy does not know yet goes by the name that it gives itself. */
  #index(files: readonly SourceFile[], policy?: Policy): Map<string, SliceDocument> {
    const trusted = policy ?? (this.source.faults.length === 0 ? this.source.policy : undefined);
    const names = new Map(trusted?.slices.map((slice) => [slice.at.file, slice.name]));
    const former = new Map(this.source.policy.slices.map((slice) => [slice.at.file, slice.name]));
    const index = new Map<string, SliceDocument>();
    let compiled: Policy | FaultError | undefined = policy;
    const documentOf = (name: string, source: SourceFile) =>
      openDocument(name, source, () => {
        compiled ??= this.#compile(files);
        return compiled instanceof FaultError
          ? undefined
          : compiled.slices.find(({ at }) => at.file === source.file)?.document;
      });
    for (const source of files) {
      const stem = basename(source.file).replace(/\.ya?ml$/i, '');
      const nameOf = (data?: SliceData) =>
        data ? String(data.name ?? stem) : (former.get(source.file) ?? stem);
      const name = names.get(source.file) ?? nameOf(documentOf(stem, source).data);
      // Of two files that claim one name, the one that is called so is the slice.
      const rival = index.get(name);
      if (rival && stem !== name) index.set(stem, index.get(stem) ?? documentOf(stem, source));
      else index.set(name, documentOf(name, source));
    }
    return index;
  }
}

function checkConditions({ name, content, ifMatch, create }: Change, old: SliceDocument | undefined): void {
  if (!old && content === null) noSuchSlice(name);
  if (!old && !isSliceName(name)) {
    const rule = 'up to 64 letters, digits, dots, hyphens and underscores, starting with a letter or digit';
    throw new ApiError(400, `name: a slice's name is ${rule}`, { field: 'name' });
  }
  if (old && create) throw new ApiError(412, `the slice ${name} exists already`);
  if (ifMatch === undefined) return;
  const bare = (tag: string) => tag.trim().replace(/^W\/|"/g, '');
  if (old && ifMatch.split(',').some((tag) => ['*', bare(old.etag)].includes(bare(tag)))) return;
  throw new ApiError(
    412,
    `the slice ${name} has changed since you read it; read it again, and redo your edit`,
  );
}

export function editable({ data, file }: SliceDocument): SliceData {
  if (!data) throw new ApiError(409, `${file} is not valid YAML; mend it first`);
  return data;
}

export function noSuchSlice(name: string): never {
  throw new ApiError(404, `there is no slice ${name}`);
}

import { basename, join } from 'node:path';
import { FaultError, isSliceName } from '@flowprism/policy';
import type { Fault, Policy, SourceFile } from '@flowprism/policy';
import type { Compile } from '../../runtime/policy/jobs.ts';
import { ApiError } from '../http/api-error.ts';
import { openDocument, textFor } from './document.ts';
import type { SliceData, SliceDocument } from './document.ts';
import { withFields } from './fields.ts';

/** The files as they are now, and what the policy in force knows of them. */
export interface Standing {
  readonly files: readonly SourceFile[];
  /** By file, its slice. */
  readonly names: ReadonlyMap<string, string>;
  /** The last load found no fault. */
  readonly valid: boolean;
  /** Where a new slice's file goes. */
  readonly folder: string;
}

export interface Change {
  readonly name: string;
  /** Text is stored as it is; data is merged into the present text, keeping comments; null deletes. */
  readonly content: string | SliceData | null;
  /** An `If-Match` header: the change is refused unless the file has one of these ETags. */
  readonly ifMatch?: string;
  /** Refuses the change if the slice exists. */
  readonly create?: boolean;
}

export interface Checked {
  /** The policy that the changes lead to; undefined while other files keep faults that they had before. */
  readonly policy: Policy | undefined;
  /** All the files as they would be. */
  readonly files: readonly SourceFile[];
  readonly after: ReadonlyMap<string, SliceDocument>;
}

/** Works out one change to the slice files, and checks it against all of them. It stores nothing. */
export class Draft {
  readonly present: ReadonlyMap<string, SliceDocument>;
  readonly writes = new Map<string, Buffer | undefined>();

  constructor(
    private readonly standing: Standing,
    readonly compile: Compile,
  ) {
    this.present = this.#index(standing.files);
  }

  /** Changes one slice's data in place. */
  edit<Result>(name: string, change: (data: SliceData) => Result): Result {
    const content = editable(this.present.get(name) ?? noSuchSlice(name));
    const result = change(content);
    this.apply([{ name, content }]);
    return result;
  }

  /** Call it once. Throws an ApiError, or a FaultError. */
  apply(changes: readonly Change[]): Checked {
    const { writes } = this;
    const contents = new Map(this.standing.files.map(({ file, bytes }) => [file, bytes]));
    const names = new Map<string, string>();
    const drafts = new Map<string, string>();
    for (const change of changes) {
      const { name, content } = change;
      const old = this.present.get(name);
      checkConditions(change, old);
      const file = old?.file ?? join(this.standing.folder, `${name}.yaml`);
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
    const policy = this.#judge(files);
    if (policy instanceof FaultError) throw withFields(policy, drafts);
    const after = this.#index(files, policy);
    for (const [file, name] of names) {
      if (after.get(name)?.file !== file)
        throw new ApiError(400, `name: must be ${name}, as in the address`, { field: 'name' });
    }
    return { policy, files, after };
  }

  /** Broken files can be mended one at a time: a change passes if it leaves fewer faults, and no new one. */
  #judge(files: readonly SourceFile[]) {
    const outcome = this.#compile(files);
    if (!(outcome instanceof FaultError)) return outcome;
    const earlier = this.standing.valid ? undefined : this.#compile(this.standing.files);
    const id = (fault: Fault) => JSON.stringify(fault);
    const known = new Set(earlier instanceof FaultError ? earlier.faults.map(id) : []);
    const old = outcome.faults.every((fault) => known.has(id(fault)) && !this.writes.has(fault.file));
    return old && outcome.faults.length < known.size ? undefined : outcome;
  }

  #compile(files: readonly SourceFile[]): Policy | FaultError {
    try {
      return this.compile(files);
    } catch (error) {
      if (error instanceof FaultError) return error;
      throw error;
    }
  }

  /** A file that the policy does not know yet goes by the name that it gives itself. */
  #index(files: readonly SourceFile[], policy?: Policy): Map<string, SliceDocument> {
    const { names: former, valid } = this.standing;
    const names = policy
      ? new Map(policy.slices.map(({ at, name }) => [at.file, name]))
      : valid
        ? former
        : undefined;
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
      const name = names?.get(source.file) ?? nameOf(documentOf(stem, source).data);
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

import type { SourceFile } from '@flowprism/policy';
import { ApiError } from '../http/api-error.ts';

/** Files to write, and without content those to remove. */
export type Writes = ReadonlyMap<string, Buffer | undefined>;

/** Where slice files are kept: a folder, or etcd. It knows nothing of what they say. */
export interface Shelf {
  /** What comes before the name of a slice's file. */
  readonly folder: string;
  /** Every file as it is now, valid or not, named as in the policy's locations. The caller may keep the bytes. */
  read(): Promise<{ readonly files: readonly SourceFile[]; readonly revision: string }>;
  /**
   * Resolves to false, having changed nothing, if any file has changed since `revision`; else once this node has
   * loaded the result. It takes the bytes for its own.
   */
  commit(writes: Writes, revision: string): Promise<boolean>;
}

/** For a commit whose load came to nothing, though the files may be sound. */
export function notLoaded(why: string): ApiError {
  return new ApiError(503, `the change is stored, but not in force yet: ${why}`);
}

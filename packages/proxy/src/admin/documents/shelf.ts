import type { SourceFile } from '@flowprism/policy';

/** Where slice files are kept: a folder, or etcd. It knows nothing of what they say. */
export interface Shelf {
  /** Every file as it is now, valid or not, named as in the policy's locations. */
  read(): Promise<{ readonly files: readonly SourceFile[]; readonly revision: string }>;
  /**
   * Writes these files, and removes those without content. Resolves to false, having changed nothing, if
   * any file has changed since `revision`; else once this node has loaded the result.
   */
  commit(files: ReadonlyMap<string, Buffer | undefined>, revision: string): Promise<boolean>;
  /** The name that a new slice's file gets. */
  fileFor(slice: string): string;
}

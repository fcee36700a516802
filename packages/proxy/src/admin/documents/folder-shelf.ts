import { createHash } from 'node:crypto';
import { existsSync, realpathSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { readSliceFolder } from '@flowprism/policy';
import type { PolicySource } from '../../runtime/policy/source.ts';
import { writeAtomically } from '../../runtime/state/atomic-write.ts';
import { ApiError } from '../http/api-error.ts';
import type { Shelf } from './shelf.ts';

/** The slice folder. A commit never yields, so the proxy loads all of it as one step. */
export class FolderShelf implements Shelf {
  constructor(
    private readonly dir: string,
    private readonly source: PolicySource,
  ) {}

  async read() {
    return this.#read();
  }

  async commit(changes: ReadonlyMap<string, Buffer | undefined>, revision: string): Promise<boolean> {
    const before = this.#read();
    if (before.revision !== revision) return false;
    const done: string[] = [];
    try {
      for (const [file, bytes] of changes) {
        put(file, bytes);
        done.push(file);
      }
    } catch (error) {
      for (const file of done) put(file, before.files.find((each) => each.file === file)?.bytes);
      throw new ApiError(503, `cannot write to ${this.dir}, so nothing changed: ${(error as Error).message}`);
    }
    this.source.reload();
    return true;
  }

  fileFor(slice: string): string {
    return join(this.dir, `${slice}.yaml`);
  }

  #read() {
    const files = readSliceFolder(this.dir);
    const hash = createHash('sha256');
    for (const { file, bytes } of files) hash.update(`${file}\0${bytes.length}\0`).update(bytes);
    return { files, revision: hash.digest('hex') };
  }
}

/** A file keeps its mode, and a link stays a link. */
function put(file: string, bytes: Buffer | undefined): void {
  if (!bytes) rmSync(file, { force: true });
  else if (existsSync(file)) writeAtomically(realpathSync(file), bytes, statSync(file).mode & 0o777);
  else writeAtomically(file, bytes, 0o644);
}

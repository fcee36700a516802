import { createHash } from 'node:crypto';
import { existsSync, realpathSync, rmSync, statSync } from 'node:fs';
import { readSliceFolder } from '@flowprism/policy';
import type { Job } from '../../runtime/policy/jobs.ts';
import type { PolicySource } from '../../runtime/policy/source.ts';
import { writeAtomically } from '../../runtime/state/atomic-write.ts';
import { ApiError } from '../http/api-error.ts';
import { notLoaded } from './shelf.ts';
import type { Shelf, Writes } from './shelf.ts';

/** So often a load starts again because someone else is writing to the folder. */
const LOADS = 5;

const READ: Job<string, ReturnType<typeof read>> = { name: 'read a folder', run: read };

/** One job, so that no load sees a part of it. */
const WRITE: Job<{ dir: string; writes: Writes; revision: string }, boolean> = {
  name: 'write to a folder',
  errors: [ApiError],
  run({ dir, writes, revision }) {
    const before = read(dir);
    if (before.revision !== revision) return false;
    const done: string[] = [];
    try {
      for (const [file, bytes] of writes) {
        put(file, bytes);
        done.push(file);
      }
    } catch (error) {
      for (const file of done) put(file, before.files.find((each) => each.file === file)?.bytes);
      throw new ApiError(503, `cannot write to ${dir}, so nothing changed: ${(error as Error).message}`);
    }
    return true;
  },
};

export const FOLDER_JOBS = [READ, WRITE];

/** The slice folder. */
export class FolderShelf implements Shelf {
  constructor(
    readonly folder: string,
    private readonly source: PolicySource,
  ) {}

  read() {
    return this.source.thread.run(READ, this.folder);
  }

  async commit(writes: Writes, revision: string): Promise<boolean> {
    if (
      !(await this.source.thread.run(
        WRITE,
        { dir: this.folder, writes, revision },
        { given: writes.values() },
      ))
    )
      return false;
    for (let load = 0; load < LOADS; load++) {
      const outcome = await this.source.load();
      if (outcome === 'tried') return true;
      if (outcome !== 'stale') throw notLoaded(outcome.message);
    }
    throw notLoaded('something else keeps writing to the slice folder');
  }
}

function read(dir: string) {
  const files = readSliceFolder(dir);
  const hash = createHash('sha256');
  for (const { file, bytes } of files) hash.update(`${file}\0${bytes.length}\0`).update(bytes);
  return { files, revision: hash.digest('hex') };
}

/** A file keeps its mode, and a link stays a link. */
function put(file: string, bytes: Buffer | undefined): void {
  if (!bytes) rmSync(file, { force: true });
  else if (existsSync(file)) writeAtomically(realpathSync(file), bytes, statSync(file).mode & 0o777);
  else writeAtomically(file, bytes, 0o644);
}

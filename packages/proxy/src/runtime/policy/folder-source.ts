import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { isSliceFileName, readSliceFolder } from '@flowprism/policy';
import type { Policy } from '@flowprism/policy';
import type { Work } from '../../engine/work.ts';
import { loadJob, PolicySource } from './source.ts';

const POLL_MS = 150;

interface Folder {
  readonly dir: string;
  /** The `fingerprint` that it must still have once it is read. Undefined for any. */
  readonly print: string | undefined;
}

export const LOAD_FOLDER = loadJob('load a folder', ({ dir, print }: Folder) => {
  const files = readSliceFolder(dir);
  // Otherwise someone is writing, and the poll will come back to it.
  return print === undefined || fingerprint(dir) === print ? { files, note: undefined } : undefined;
});

/**
 * The slice files of a folder. It polls, since no file-system event tells of a swapped symlink or a change
 * over NFS, and it loads only once two polls agree, so that an editor has finished saving.
 */
export class FolderSource extends PolicySource<Folder, undefined> {
  readonly dir: string;
  #loaded: string | undefined;
  #seen: string;
  #timer: NodeJS.Timeout | undefined;

  /** Throws a FaultError if the folder is not valid now. */
  constructor(dir: string) {
    super(LOAD_FOLDER);
    this.dir = dir;
    this.#seen = fingerprint(dir);
    this.loadHere({ dir, print: undefined });
    this.#loaded = this.#seen;
  }

  override watch(changed: () => void, prepare?: (policy: Policy) => Work): void {
    super.watch(changed, prepare);
    this.#timer = setInterval(() => {
      const previous = this.#seen;
      this.#seen = fingerprint(this.dir);
      if (this.#seen === this.#loaded || this.loading) return;
      if (this.#seen === previous) void this.load();
      // The thread takes about a poll to start.
      else this.thread.warm();
    }, POLL_MS);
  }

  override close(): void {
    clearInterval(this.#timer);
    super.close();
  }

  protected place(): Folder {
    return { dir: this.dir, print: fingerprint(this.dir) };
  }

  protected tried({ print }: Folder): void {
    this.#loaded = print;
  }
}

function fingerprint(dir: string): string {
  try {
    const describe = (name: string) => {
      const stats = statSync(join(dir, name), { throwIfNoEntry: false });
      return [name, stats?.ino, stats?.size, stats?.mtimeMs, stats?.ctimeMs].join();
    };
    return readdirSync(dir).filter(isSliceFileName).map(describe).join('/');
  } catch (error) {
    return String(error);
  }
}

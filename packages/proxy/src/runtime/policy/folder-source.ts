import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { compilePolicy, FaultError, formatFault, isSliceFileName, readSliceFolder } from '@flowprism/policy';
import type { Policy } from '@flowprism/policy';
import { SECTIONS } from './sections.ts';
import type { PolicySource } from './source.ts';

const POLL_MS = 150;

/**
 * The slice files of a folder. It polls, since no file-system event tells of a swapped symlink or a change
 * over NFS, and it loads only once two polls agree, so that an editor has finished saving.
 */
export class FolderSource implements PolicySource {
  readonly dir: string;
  policy: Policy;
  faults: readonly string[] = [];
  #loaded: string;
  #seen: string;
  #timer: NodeJS.Timeout | undefined;
  #changed = () => {};

  /** Throws a FaultError if the folder is not valid now. */
  constructor(dir: string) {
    this.dir = dir;
    this.#loaded = this.#seen = fingerprint(dir);
    this.policy = compilePolicy(readSliceFolder(dir), { sections: SECTIONS });
  }

  watch(changed: () => void): void {
    this.#changed = changed;
    this.#timer = setInterval(() => {
      const previous = this.#seen;
      this.#seen = fingerprint(this.dir);
      if (this.#seen === previous && this.#seen !== this.#loaded) this.reload();
    }, POLL_MS);
  }

  reload(): void {
    const before = fingerprint(this.dir);
    try {
      const files = readSliceFolder(this.dir);
      // Someone is writing: the poll will come back to it.
      if (fingerprint(this.dir) !== before) return;
      this.policy = compilePolicy(files, { previous: this.policy, sections: SECTIONS });
      this.faults = [];
    } catch (error) {
      this.faults = error instanceof FaultError ? error.faults.map(formatFault) : [String(error)];
    }
    this.#loaded = this.#seen = before;
    this.#changed();
  }

  close(): void {
    clearInterval(this.#timer);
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

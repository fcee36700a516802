import { mkdir, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Store } from '@flowprism/hybrid';
import { replaceFile } from '../../runtime/state/atomic-write.ts';

/** A hybrid slice's state, as STATE/hybrid/SLICE.json. A crash leaves the old text or the new, never a part. */
export function fileStore(stateDir: string, slice: string): Store {
  const file = join(stateDir, 'hybrid', `${slice}.json`);
  return {
    load: () =>
      readFile(file, 'utf8').catch((error: NodeJS.ErrnoException) => {
        if (error.code === 'ENOENT') return undefined;
        throw error;
      }),
    async save(text) {
      await mkdir(dirname(file), { recursive: true, mode: 0o700 });
      await replaceFile(file, text);
    },
  };
}

import { closeSync, existsSync, openSync, unlinkSync } from 'node:fs';
import { basename, dirname } from 'node:path';

/** The shortest limit on a socket's path among Unix systems. */
const MAX_PATH_BYTES = 103;

/** A name for a Unix socket that `listen` and `connect` take however deep its folder is. Release it after closing. */
export function socketName(path: string): { name: string; release(): void } {
  if (Buffer.byteLength(path) <= MAX_PATH_BYTES) return { name: path, release: () => {} };
  if (!existsSync('/proc/self/fd'))
    throw new Error(`${path} is too long for a socket; choose a shorter --state`);
  const folder = openSync(dirname(path), 'r');
  return { name: `/proc/self/fd/${folder}/${basename(path)}`, release: () => closeSync(folder) };
}

/** Not `rmSync`: in Node 20 its `lstat` of a socket makes the next `require` stop resolving symbolic links. */
export function removeSocket(path: string): void {
  try {
    unlinkSync(path);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
  }
}

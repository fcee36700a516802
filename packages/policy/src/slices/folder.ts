import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { FaultError, refuseFile } from '../files/fault.ts';
import { describeFailure, readSourceFile } from '../files/source.ts';
import type { SourceFile } from '../files/source.ts';
import type { Fault } from './slice.ts';

export const MAX_SLICES = 4096;
const MAX_FOLDER_BYTES = 64 * 1024 * 1024;

/** Editors' swap, lock and backup files start with `.`, `#` or `~`, or have another ending. */
export function isSliceFileName(name: string): boolean {
  return /^[^.#~].*\.ya?ml$/is.test(name);
}

/** The slice files of a folder, by name. Follows links, and does not look into subfolders. */
export function readSliceFolder(dir: string): SourceFile[] {
  let names: string[];
  try {
    names = readdirSync(dir).filter(isSliceFileName).sort();
  } catch (error) {
    refuseFile(dir, `cannot read the slice folder: ${describeFailure(error)}`);
  }
  if (names.length > MAX_SLICES)
    refuseFile(dir, `there are more than ${MAX_SLICES} slice files; remove some`);
  const files: SourceFile[] = [];
  const faults: Fault[] = [];
  let bytes = 0;
  for (const name of names) {
    try {
      files.push(readSourceFile(join(dir, name)));
      bytes += files.at(-1)!.bytes.length;
    } catch (error) {
      if (!(error instanceof FaultError)) throw error;
      faults.push(...error.faults);
    }
    if (bytes > MAX_FOLDER_BYTES) {
      refuseFile(dir, `the slice files add up to more than ${MAX_FOLDER_BYTES >> 20} MiB; shorten them`);
    }
  }
  if (faults.length > 0) throw new FaultError(faults);
  return files;
}

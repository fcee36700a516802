import { existsSync, mkdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FaultError, compilePolicy, readSliceFolder } from '@flowprism/policy';
import { SECTIONS } from '../../../runtime/policy/sections.ts';
import { sliceText } from './drafts.ts';
import type { Draft } from './drafts.ts';

/** Writes the files, unless that would lose one or leave the folder with a fault. Gives their paths. */
export function writeSlices(dir: string, drafts: readonly Draft[], overwrite: boolean): string[] {
  const files = drafts.map((draft) => ({
    file: join(dir, `${draft.name}.yaml`),
    bytes: Buffer.from(sliceText(draft)),
  }));
  const folder = new Map(
    (existsSync(dir) ? readSliceFolder(dir) : []).map((source) => [source.file, source]),
  );
  const lost = files.filter(({ file, bytes }) => folder.get(file)?.bytes.equals(bytes) === false);
  if (lost.length > 0 && !overwrite) {
    const names = lost.map(({ file }) => file).join(', ');
    throw new Error(
      `Nothing was written, since it would replace ${names}; choose another --out, or add --force`,
    );
  }
  for (const source of files) folder.set(source.file, source);
  try {
    compilePolicy([...folder.values()], { sections: SECTIONS });
  } catch (error) {
    if (!(error instanceof FaultError)) throw error;
    throw new Error(`Nothing was written, since ${dir} would have faults:\n${error.message}`, {
      cause: error,
    });
  }
  mkdirSync(dir, { recursive: true });
  // Hidden until all are on the disk, since a proxy may be serving the folder.
  const hidden = drafts.map(({ name }) => join(dir, `.${name}.${process.pid}.tmp`));
  try {
    files.forEach(({ bytes }, i) => writeFileSync(hidden[i]!, bytes));
    files.forEach(({ file }, i) => renameSync(hidden[i]!, file));
  } finally {
    for (const path of hidden) rmSync(path, { force: true });
  }
  return files.map(({ file }) => file);
}

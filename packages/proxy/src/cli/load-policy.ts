import { existsSync, statSync } from 'node:fs';
import { compilePolicy, readSliceFolder, readSourceFile } from '@flowprism/policy';
import type { Policy } from '@flowprism/policy';
import { SECTIONS } from '../runtime/policy/sections.ts';

/** For commands that read the files once: a folder of slices, or a single slice file. */
export function loadPolicy(path: string): Policy {
  const isFile = existsSync(path) && statSync(path).isFile();
  return compilePolicy(isFile ? [readSourceFile(path)] : readSliceFolder(path), { sections: SECTIONS });
}

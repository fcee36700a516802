/**
 * The whole policy is one value: gzipped JSON of the slice files and the slice ids. So a change of any size
 * is one compare-and-swap, and is checked against exactly the slices that it will stand beside.
 */
import { gunzipSync, gzipSync } from 'node:zlib';
import { decodeText, FaultError, isSliceFileName } from '@flowprism/policy';
import type { SourceFile } from '@flowprism/policy';
import { newCompiler } from '../../../runtime/policy/jobs.ts';
import type { Compile } from '../../../runtime/policy/jobs.ts';
import { assignSliceIds } from '../../../runtime/state/slice-ids.ts';
import { Keys, MAX_VALUE_BYTES } from './keys.ts';

const VERSION = 1;
const MAX_TEXT_BYTES = 256 * 1024 * 1024;

/** Slice files by name, without a folder. */
export type SliceFiles = ReadonlyMap<string, Buffer>;

export interface PolicyRecord {
  readonly files: SliceFiles;
  readonly sliceIds: ReadonlyMap<string, number>;
}

interface Stored {
  readonly version: number;
  readonly files: [name: string, text: string][];
  readonly sliceIds: [slice: string, id: number][];
}

export function readPolicyRecord(value: Buffer | undefined): PolicyRecord {
  if (!value) return { files: new Map(), sliceIds: new Map() };
  let version: unknown;
  try {
    const stored = JSON.parse(gunzipSync(value, { maxOutputLength: MAX_TEXT_BYTES }).toString()) as Stored;
    version = stored.version;
    // The names become paths in an export.
    if (version === VERSION && stored.files.every(([name]) => isSliceFileName(name) && !name.includes('/'))) {
      const files = new Map(stored.files.map(([name, text]) => [name, Buffer.from(text)]));
      return { files, sliceIds: new Map(stored.sliceIds) };
    }
  } catch {
    // Reported below.
  }
  throw new Error(
    typeof version === 'number' && version > VERSION
      ? 'the policy in etcd was written by a newer flowprism; upgrade this one'
      : `the policy in etcd is damaged; delete the key "${Keys.POLICY}" with etcdctl, and run flowprism apply`,
  );
}

/** Throws a FaultError if the files are not valid together. `known` is the ids of the record that this replaces. */
export function writePolicyRecord(
  files: SliceFiles,
  known: PolicyRecord['sliceIds'],
  compile: Compile = newCompiler(),
): Buffer {
  const names = compile(sourcesOf(files)).slices.map((slice) => slice.name);
  const stored: Stored = {
    version: VERSION,
    files: sourcesOf(files).map((source) => [source.file, decodeText(source)]),
    sliceIds: [...assignSliceIds(known, names)],
  };
  const value = gzipSync(JSON.stringify(stored));
  if (value.length <= MAX_VALUE_BYTES) return value;
  const [largest] = stored.files.toSorted(([, a], [, b]) => b.length - a.length);
  const message = `the slices compress to ${value.length >> 10} KiB, and a cluster holds ${MAX_VALUE_BYTES >> 10} KiB; shorten them, starting with this one`;
  throw new FaultError([{ file: largest![0], line: 1, column: 1, message }]);
}

export function sourcesOf(files: SliceFiles): SourceFile[] {
  return [...files.keys()].sort().map((file) => ({ file, bytes: files.get(file)! }));
}

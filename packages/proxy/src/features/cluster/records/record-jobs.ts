/** A record may hold many megabytes of text, so it is read and written on the policy thread. */
import type { SourceFile } from '@flowprism/policy';
import type { Writes } from '../../../admin/documents/shelf.ts';
import type { Job } from '../../../runtime/policy/jobs.ts';
import { loadJob } from '../../../runtime/policy/source.ts';
import { readPolicyRecord, sourcesOf, writePolicyRecord } from './policy-record.ts';
import type { PolicyRecord } from './policy-record.ts';

export interface Stored {
  readonly value: Buffer | undefined;
  /** This node has slices, so there must be a value. */
  readonly expected: boolean;
}

/** The value in etcd, or if that is lost, what a node has of it. */
export type Original = Buffer | PolicyRecord;

const recordOf = (original: Original) => (Buffer.isBuffer(original) ? readPolicyRecord(original) : original);

export const LOAD_RECORD = loadJob('load a record', ({ value, expected }: Stored) => {
  // No node deletes the key. Taking its loss for an empty policy would empty every switch.
  if (!value && expected) throw new Error('etcd has lost the policy; store it again with flowprism apply');
  const { files, sliceIds } = readPolicyRecord(value);
  return { files: sourcesOf(files), note: sliceIds };
});

export const READ_RECORD: Job<Original, SourceFile[]> = {
  name: 'read a record',
  run: (original) => sourcesOf(recordOf(original).files),
};

export const CHANGE_RECORD: Job<{ original: Original; writes: Writes }, Buffer> = {
  name: 'change a record',
  run({ original, writes }, compile) {
    const record = recordOf(original);
    const files = new Map(record.files);
    for (const [name, bytes] of writes) {
      if (bytes) files.set(name, bytes);
      else files.delete(name);
    }
    return writePolicyRecord(files, record.sliceIds, compile);
  },
};

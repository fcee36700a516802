/** `apply` and `export`: slices between a folder and the cluster. */
import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { compilePolicy, decodeText, isSliceFileName, readSliceFolder } from '@flowprism/policy';
import type { SourceFile } from '@flowprism/policy';
import { print } from '../../../admin/client/print.ts';
import { SECTIONS } from '../../../runtime/policy/sections.ts';
import { writeAtomically } from '../../../runtime/state/atomic-write.ts';
import { update } from '../etcd/update.ts';
import { Keys } from '../records/keys.ts';
import { readPolicyRecord, writePolicyRecord } from '../records/policy-record.ts';
import type { SliceFiles } from '../records/policy-record.ts';
import { withEtcd } from './connect.ts';
import type { ClusterOptions } from './connect.ts';

type Difference = Record<'added' | 'changed' | 'removed' | 'unchanged', string[]>;

export async function applySlices(
  dir: string,
  options: ClusterOptions & { dryRun?: boolean; prune?: boolean },
): Promise<void> {
  const sources = readSliceFolder(dir);
  // Here the faults name the files by their paths.
  compilePolicy(sources, { sections: SECTIONS });
  const files = asStored(sources);
  await withEtcd(options, async (etcd) => {
    let difference!: Difference;
    await update(etcd, Keys.POLICY, (old) => {
      const record = readPolicyRecord(old);
      difference = compare(record.files, files);
      if (difference.removed.length > 0 && !options.prune && !options.dryRun) {
        throw new Error(
          `${dir} lacks ${difference.removed.join(', ')}, which the cluster has; nothing was changed. Add --prune to remove those slices and their flows, or fetch them with flowprism export`,
        );
      }
      const value = writePolicyRecord(files, record.sliceIds);
      return options.dryRun ? undefined : value;
    });
    print(
      options,
      difference,
      () => describe(difference) + (options.dryRun ? '\nA dry run: nothing was changed.' : ''),
    );
  });
}

export async function exportSlices(
  dir: string,
  options: ClusterOptions & { force?: boolean },
): Promise<void> {
  await withEtcd(options, async (etcd) => {
    const entry = await etcd.get(Keys.POLICY);
    if (!entry) throw new Error('this cluster has no policy; check --etcd and cluster.prefix');
    const { files } = readPolicyRecord(entry.value);
    const present = existsSync(dir) && readdirSync(dir).some(isSliceFileName) ? readSliceFolder(dir) : [];
    const difference = compare(asStored(present), files);
    const lost = [...difference.changed, ...difference.removed];
    if (lost.length > 0 && !options.force) {
      throw new Error(
        `the export would replace or remove ${lost.join(', ')} in ${dir}; nothing was written. Choose another folder, or add --force`,
      );
    }
    mkdirSync(dir, { recursive: true });
    for (const name of [...difference.added, ...difference.changed])
      writeAtomically(join(dir, name), files.get(name)!, 0o644);
    for (const name of difference.removed) rmSync(join(dir, name));
    print(options, difference, describe);
  });
}

function asStored(sources: readonly SourceFile[]): SliceFiles {
  return new Map(sources.map((source) => [basename(source.file), Buffer.from(decodeText(source))]));
}

function compare(before: SliceFiles, after: SliceFiles): Difference {
  const difference: Difference = { added: [], changed: [], removed: [], unchanged: [] };
  for (const name of [...new Set([...before.keys(), ...after.keys()])].sort()) {
    const [old, fresh] = [before.get(name), after.get(name)];
    difference[!old ? 'added' : !fresh ? 'removed' : old.equals(fresh) ? 'unchanged' : 'changed'].push(name);
  }
  return difference;
}

function describe(difference: Difference): string {
  const lines = (['added', 'changed', 'removed'] as const).flatMap((kind) =>
    difference[kind].map((name) => `${kind.padEnd(8)} ${name}`),
  );
  const counts = Object.entries(difference).map(([kind, names]) => `${names.length} ${kind}`);
  return [...lines, counts.join(', ')].join('\n');
}

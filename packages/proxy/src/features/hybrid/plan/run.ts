import { writeFile } from 'node:fs/promises';
import { resolve } from 'node:path';
import {
  describePlan,
  drawPlacement,
  type GraphFormat,
  type PlanOptions,
  type PlanTopology,
  planUpgrades,
  plotPlan,
} from '@flowprism/hybrid';
import { flattened } from '../../../runtime/printable.ts';
import type { ClientOptions } from '../../../admin/client/command.ts';
import { print } from '../../../admin/client/print.ts';
import { UsageError } from '../../../admin/client/usage-error.ts';
import { discoveredTopology } from './discovered.ts';
import { showProgress } from './progress.ts';
import { loadTopology } from './sources.ts';

export interface PlanFlags extends ClientOptions<Omit<PlanOptions, 'onProgress'>> {
  discovered?: boolean;
  slice?: string;
  openflow?: string[];
  format?: GraphFormat | 'lab';
  plot?: string;
  picture?: string;
}

export async function runPlan(source: string | undefined, flags: PlanFlags): Promise<void> {
  if ((source === undefined) !== (flags.discovered === true)) {
    throw new UsageError('Give either a topology file or --discovered, as in: flowprism plan campus.graphml');
  }
  const files = [source, flags.plot, flags.picture].flatMap((file) => (file ? [resolve(file)] : []));
  if (new Set(files).size < files.length) {
    throw new UsageError('The topology, --plot and --picture must be different files.');
  }
  const topology =
    source === undefined ? await discoveredTopology(flags) : loadTopology(source, flags.format);
  for (const name of flags.openflow ?? []) switchNamed(topology, name).openflow = true;

  const progress = showProgress();
  const plan = planUpgrades(topology, { ...flags, onProgress: progress.update });
  progress.clear();
  print(flags, plan, (shown) => describePlan(shown, flattened(topology)));
  if (flags.plot) await save(flags.plot, plotPlan(plan));
  if (flags.picture) await save(flags.picture, drawPlacement(plan, topology));
}

function switchNamed({ switches }: PlanTopology, name: string): PlanTopology['switches'][number] {
  const labelled = switches.filter(({ label }) => label?.toLowerCase() === name.toLowerCase());
  const found = switches.find(({ id }) => id === name) ?? (labelled.length === 1 ? labelled[0] : undefined);
  if (found) return found;
  const ids = (labelled.length > 0 ? labelled : switches).slice(0, 8).map(({ id }) => JSON.stringify(id));
  throw new UsageError(
    labelled.length > 0
      ? `--openflow: ${labelled.length} switches have the label "${name}"; give an id, such as ${ids.join(', ')}.`
      : `--openflow: no switch has the id or label "${name}"; the ids begin ${ids.join(', ')}.`,
  );
}

async function save(file: string, svg: string): Promise<void> {
  try {
    await writeFile(file, svg);
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    throw new Error(`Cannot write ${file}: ${code === 'ENOENT' ? 'its folder does not exist' : message}.`, {
      cause: error,
    });
  }
}

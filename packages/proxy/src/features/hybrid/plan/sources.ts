import { basename, extname } from 'node:path';
import { detectTopologyFormat, type GraphFormat, type PlanTopology, readTopology } from '@flowprism/hybrid';
import { planLab, readLab } from '@flowprism/lab';
import { readSourceFile, type SourceFile } from '@flowprism/policy';

export function loadTopology(file: string, given?: GraphFormat | 'lab'): PlanTopology {
  const source = readSourceFile(file);
  const format = given ?? detectTopologyFormat(source);
  return format === 'lab' ? fromLab(source) : readTopology(source, format);
}

/** The lab's bridges are the legacy switches, in the order in which they would win STP's election. */
function fromLab(source: SourceFile): PlanTopology {
  const lab = planLab(readLab(source));
  const bridges = lab.bridges.toSorted((a, b) => a.priority - b.priority);
  return {
    name: lab.name ?? basename(source.file, extname(source.file)),
    switches: [
      ...bridges.map(({ name }) => ({ id: name })),
      ...lab.switches.map(({ name }) => ({ id: name, openflow: true })),
    ],
    links: lab.links
      .filter(({ ends }) => ends.every(({ kind }) => kind === 'switch' || kind === 'bridge'))
      .map(({ ends }) => [ends[0].node, ends[1].node]),
  };
}

import { detectTopologyFormat, type GraphFormat, type PlanTopology, readTopology } from '@flowprism/hybrid';
import { readSourceFile } from '@flowprism/policy';

export async function loadTopology(file: string, given?: GraphFormat | 'lab'): Promise<PlanTopology> {
  const source = readSourceFile(file);
  const format = given ?? detectTopologyFormat(source);
  if (format === 'lab') throw new Error('LAB');
  return readTopology(source, format);
}

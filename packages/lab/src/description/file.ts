import { FaultError, readYaml, type SourceFile } from '@flowprism/policy';
import { checkLab } from './check.ts';
import { LAB_SCHEMA } from './schema.ts';
import type { LabSpec } from './spec.ts';

/** Throws a FaultError with the line of all that is wrong. */
export function readLab(source: SourceFile): LabSpec {
  const document = readYaml<LabSpec>(source, LAB_SCHEMA);
  const faults = checkLab(document.value).map(({ path, message, part }) =>
    document.fault(path, message, part),
  );
  if (faults.length > 0) throw new FaultError(faults);
  return document.value;
}

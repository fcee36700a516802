import type { Slice } from '@flowprism/policy';
import { mapInSteps } from '@flowprism/policy';
import type { Work } from '../../engine/work.ts';
import type { SliceData } from './document.ts';

/** A copy of the slice's `document`, whose rules would take long to make in one go. */
export function* documentOf({ document, flowspace }: Slice): Work<SliceData> {
  const rules = yield* mapInSteps(flowspace, (rule) => rule.written);
  return Object.fromEntries(
    Object.keys(document).map((key) => [key, key === 'flowspace' ? rules : document[key]]),
  );
}

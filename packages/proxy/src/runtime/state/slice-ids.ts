import { createHash } from 'node:crypto';
import { LIMITS } from '../../engine/limits.ts';

/**
 * A slice's id marks its entries on the switches, so it must never change. It starts from a hash of the
 * name, so that it is likely to come out the same even if the record of it is lost.
 */
function chooseSliceId(name: string, taken: ReadonlySet<number>): number | undefined {
  const start = createHash('sha256').update(name).digest().readUInt32BE(0);
  for (let step = 0; step < LIMITS.sliceIds; step++) {
    const id = 1 + ((start + step) % LIMITS.sliceIds);
    if (!taken.has(id)) return id;
  }
  return undefined;
}

/** Gives each of these slices an id. Those of slices that are gone are reused only when no other is free. */
export function assignSliceIds(
  known: ReadonlyMap<string, number>,
  names: readonly string[],
): Map<string, number> {
  const ids = new Map(known);
  const fresh = names.filter((name) => !ids.has(name));
  if (ids.size + fresh.length > LIMITS.sliceIds)
    for (const name of ids.keys()) if (!names.includes(name)) ids.delete(name);
  const taken = new Set(ids.values());
  for (const name of fresh) {
    const id = chooseSliceId(name, taken);
    if (id === undefined) throw new Error(`there are more than ${LIMITS.sliceIds} slices; remove some`);
    ids.set(name, id);
    taken.add(id);
  }
  return ids;
}

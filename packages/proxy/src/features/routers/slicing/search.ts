import type { Match } from '@flowprism/openflow';
import type { PortSet } from '@flowprism/policy';

export interface Line {
  readonly cube: Match;
  readonly ports: PortSet;
}

const WORK_LIMIT = 100_000;

/**
 * Whether some packet of `cube`, on one of `ports`, is first matched by a line that is `wanted`.
 * A packet that no line matches is judged by `wanted(undefined)`. Undefined when the work limit is hit.
 */
export function somePacket<Kind extends Line>(
  lines: readonly Kind[],
  cube: Match,
  ports: PortSet,
  wanted: (line: Kind | undefined) => boolean,
): boolean | undefined {
  const end = wanted(undefined) ? lines.length : lines.findLastIndex(wanted) + 1;
  const open = [{ cube, ports, from: 0 }];
  let work = 0;
  for (let part = open.pop(); part; part = open.pop()) {
    if (part.ports.isEmpty) continue;
    let at = part.from;
    while (at < end && !(lines[at]!.cube.overlaps(part.cube) && lines[at]!.ports.overlaps(part.ports))) at++;
    const line = at < end ? lines[at] : undefined;
    if (wanted(line)) return true;
    if (!line) continue;
    work += 1 + ((at - part.from) >> 4);
    if (work > WORK_LIMIT) return undefined;
    const from = at + 1;
    open.push({ cube: part.cube, ports: part.ports.subtract(line.ports), from });
    const shared = part.ports.intersect(line.ports);
    for (const rest of subtract(part.cube, line.cube)) open.push({ cube: rest, ports: shared, from });
  }
  return false;
}

/** Disjoint cubes: one for each bit that `other` fixes and `cube` leaves wild. The two overlap. */
function* subtract(cube: Match, other: Match): Generator<Match> {
  const agreed = cube.clone();
  for (let word = 0; word < other.span; word++) {
    for (let bits = other.maskAt(word) & ~cube.maskAt(word); bits !== 0;) {
      const bit = 1 << (31 - Math.clz32(bits));
      bits &= ~bit;
      const piece = agreed.clone();
      piece.put(word, ~other.valueAt(word), bit);
      yield piece;
      agreed.put(word, other.valueAt(word), bit);
    }
  }
}

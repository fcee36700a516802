/**
 * A question about a rewritten packet becomes one about the packet before, by pre-images. The bits that the
 * rewrite leaves unknown are free of what the packet had there, so they get words of their own, past the key.
 */
import { KEY_WORDS, Match } from '@flowprism/openflow';
import { PortSet } from '../flowspace/port-set.ts';
import type { Condition } from '../flowspace/search.ts';
import type { Rewrite } from './ownership.ts';

/** Whether the rewrite may change a bit that `examined` fixes. */
export function touches({ set, unknown }: Rewrite, examined: Match): boolean {
  for (let word = 0; word < examined.span; word++) {
    if ((set.maskAt(word) | unknown.maskAt(word)) & examined.maskAt(word)) return true;
  }
  return false;
}

export function image(cube: Match, { set, unknown }: Rewrite): Match {
  return cube.forget(unknown).overlay(set);
}

/**
 * From a condition on rewritten packets, whose verdicts all overlap the image, one on the packets before.
 * With `anyPort`, the condition was about the egress port, and says nothing of the ingress.
 */
export function preimage(condition: Condition, { set, unknown }: Rewrite, anyPort: boolean): Condition {
  const verdicts = condition.verdicts.map(({ cube, ports, wanted }) => {
    const before = new Match();
    for (let word = 0; word < cube.span; word++) {
      const mask = cube.maskAt(word) & ~set.maskAt(word);
      before.put(word, cube.valueAt(word), mask & ~unknown.maskAt(word));
      before.put(KEY_WORDS + word, cube.valueAt(word), mask & unknown.maskAt(word));
    }
    return { cube: before, ports: anyPort ? PortSet.ALL : ports, wanted };
  });
  return { verdicts, otherwise: condition.otherwise };
}

import { FIELDS, Match } from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { Budget } from '../src/flowspace/budget.ts';
import { PortSet } from '../src/flowspace/port-set.ts';
import { negate, search } from '../src/flowspace/search.ts';

const region = (cube) => ({ cube, ports: PortSet.ALL });

t.test('a search finds a packet exactly when trying all of them does', async (t) => {
  const masks = fc.oneof(fc.constantFrom(0, 7, 56, 63), fc.nat(63));
  const cubes = fc
    .tuple(fc.oneof(fc.constant(0), fc.nat(63)), masks)
    .map(([value, mask]) => Match.ALL.with('ipv4_src', value, mask));
  const verdict = fc.tuple(cubes, fc.boolean()).map(([cube, wanted]) => ({ wanted, ...region(cube) }));
  const condition = fc.record({ verdicts: fc.array(verdict, { maxLength: 5 }), otherwise: fc.boolean() });
  const packets = Array.from({ length: 64 }, (_, address) => Match.ALL.with('ipv4_src', address));
  const property = fc.property(cubes, fc.array(condition, { maxLength: 3 }), (start, conditions) => {
    const holds = (packet) =>
      start.covers(packet) &&
      conditions.every(
        ({ verdicts, otherwise }) => verdicts.find(({ cube }) => cube.covers(packet))?.wanted ?? otherwise,
      );
    const found = search(region(start), conditions, new Budget(Infinity));
    return found ? packets.filter((packet) => found.cube.covers(packet)).every(holds) : !packets.some(holds);
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 3000 }));
});

t.test('rules on different addresses do not multiply the work by their widths', async (t) => {
  const verdicts = ['eth_src', 'eth_dst', 'ipv4_src', 'ipv4_dst'].map((field) => ({
    wanted: true,
    ...region(Match.ALL.with(field, FIELDS[field].ones)),
  }));
  const owned = { verdicts, otherwise: false };
  t.equal(search(region(Match.ALL), [owned, negate(owned)], new Budget(10_000)), undefined);
});

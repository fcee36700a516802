import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { mapInTurns, sortInTurns } from '../../src/admin/turns.ts';
import { watchPasses } from './passes.ts';

const numbers = (length) => Array.from({ length }, (_, i) => i);

t.test('many requests, each of several short jobs, share one turn in each pass', async (t) => {
  const passes = watchPasses(t);
  const request = async () => {
    for (let job = 0; job < 10; job++) await mapInTurns(numbers(6), () => passes.spend(0.25));
  };
  await Promise.all(numbers(50).map(request));
  await turn();
  t.match(passes, { total: 750, longest: 2 });
});

t.test('a short job does not wait for the end of a long one', async (t) => {
  const passes = watchPasses(t);
  const long = mapInTurns(numbers(1000), () => passes.spend(1));
  t.same(await mapInTurns([1, 2, 3], (n) => (n === 2 ? undefined : n)), [1, 3]);
  t.ok(passes.total < 10);
  await t.rejects(
    mapInTurns([1], () => JSON.parse('')),
    SyntaxError,
  );
  await long;
  t.equal(passes.total, 1000, "and goes on after another's failure");
});

t.test('sorting goes in turns, and gives what the built-in sort gives', async (t) => {
  const passes = watchPasses(t);
  const compare = (a, b) => (passes.spend(1 / 1024), a.key - b.key);
  for (const length of [0, 1, 255, 256, 257, 513, 1024, 20_001]) {
    const items = numbers(length).map((place) => ({ place, key: (place * 7919) % 101 }));
    const wanted = items.toSorted((a, b) => a.key - b.key);
    t.equal(JSON.stringify(await sortInTurns(items, compare)), JSON.stringify(wanted), `${length} items`);
  }
  t.ok(passes.total > 100 && passes.longest < 5);
});

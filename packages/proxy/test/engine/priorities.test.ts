/* Ranks keep their order in their slots, and few of them move. */
import fc from 'fast-check';
import t from 'tap';
import { Priorities } from '../../src/engine/tables/priorities.ts';
import { EXACT_RANK } from '../../src/engine/tables/rule.ts';

const band = (size) => ({ low: 4, high: size - 2, identity: false });
const IDENTITY = { low: 1, high: 0xffff, identity: true };
const times = (length, each) => Array.from({ length }, (_, index) => each(index));

/** Uses priorities as the engine does, and counts the rules that it would move on the switch. */
class Table {
  tiers = [];
  moved = 0;

  constructor(range, notes = new Map()) {
    Object.assign(this, { range, notes, priorities: new Priorities(range, notes) });
  }

  add(rank, rules = 1, afterMove = () => {}) {
    for (const { tier, slot } of this.priorities.roomFor(rank)) {
      this.priorities.move(tier, slot);
      this.moved += tier.rules;
      afterMove();
    }
    if (!this.priorities.fits(rank)) throw new Error(`the moves made no room for ${rank}`);
    const tier = this.priorities.open(rank);
    if (tier.rules === 0)
      this.tiers.splice(this.tiers.findLastIndex((each) => each.rank < rank) + 1, 0, tier);
    tier.rules += rules;
  }

  remove(index) {
    const [tier] = this.tiers.splice(index, 1);
    tier.rules = 0;
    this.priorities.tidy(tier.rank);
  }

  slots() {
    return this.tiers.map(({ slot }) => slot);
  }

  assertOrder() {
    const slots = [this.range.low - 1, ...this.slots(), this.range.high + 1];
    if (slots.some((slot, index) => !Number.isInteger(slot) || slot <= slots[index - 1]))
      throw new Error(`out of order: ${slots}`);
  }
}

const anyRank = fc.oneof(
  fc.integer({ min: 1, max: EXACT_RANK }),
  fc.integer({ min: 1, max: 30 }),
  fc.integer({ min: EXACT_RANK - 30, max: EXACT_RANK }),
);
const edits = fc.array(fc.tuple(anyRank, fc.constantFrom(0, 1, 1, 1, 1, 5, 1e6)), {
  maxLength: 120,
  size: 'max',
});
const ranges = fc.constantFrom(band(15), band(63), band(16_380), IDENTITY, { ...IDENTITY, low: 2 });
const holds = (t, ...parts) =>
  t.doesNotThrow(() => fc.assert(fc.property(...parts), { seed: 1, numRuns: 300 }));

/** An edit with no rules removes a rank. */
function edited(range, list) {
  const table = new Table(range);
  for (const [rank, rules] of list) {
    if (rules === 0 && table.tiers.length > 0) table.remove(rank % table.tiers.length);
    else if (rules > 0 && !table.priorities.full) table.add(rank, rules, () => table.assertOrder());
    table.assertOrder();
  }
  return table;
}

t.test('ranks are in order after every single move, and each is found by its slot', async (t) => {
  holds(t, ranges, edits, (range, list) => {
    const { priorities, tiers } = edited(range, list);
    const found = tiers.every(({ rank, slot }) => priorities.rankAt(slot) === rank);
    return found && priorities.full === (tiers.length === range.high - range.low + 1);
  });
});

t.test('asking for room changes nothing, and opening makes those very moves', async (t) => {
  holds(t, ranges, edits, anyRank, (range, list, rank) => {
    const table = edited(range, list);
    fc.pre(!table.priorities.full);
    const before = table.slots();
    const moves = new Map(table.priorities.roomFor(rank).map(({ tier, slot }) => [tier, slot]));
    if (`${table.slots()}` !== `${before}` || table.priorities.fits(rank) !== (moves.size === 0))
      return false;
    table.priorities.open(rank);
    return table.tiers.every((tier, index) => tier.slot === (moves.get(tier) ?? before[index]));
  });
});

t.test('the notes give every rank its slot again, in any order and in a wider band', async (t) => {
  holds(t, ranges, edits, (range, list) => {
    const old = edited(range, list);
    const table = new Table(range.identity ? range : band(16_380), old.notes);
    for (const { rank } of old.tiers.toSorted((a, b) => (a.rank % 7) - (b.rank % 7))) table.add(rank);
    return `${table.slots()}` === `${old.slots()}`;
  });
});

t.test('a change of band moves only the ranks that cannot stay', async (t) => {
  holds(t, edits, fc.constantFrom(15, 63, 4095, 16_380), (list, size) => {
    const table = edited(band(4095), list);
    const range = (table.range = band(size));
    for (const rank of table.priorities.surplus(range)) {
      if (rank !== table.tiers[0].rank) return false;
      table.remove(0);
    }
    const before = table.slots();
    table.priorities.resize(range);
    table.assertOrder();
    const canStay = (index) => before[index] + (before.length - 1 - index) <= range.high;
    return table.slots().every((slot, index) => (slot === before[index]) === canStay(index));
  });
});

t.test('where priorities pass through, a rank is never more than two slots from its own', async (t) => {
  holds(t, fc.constantFrom(1, 2), edits, (low, list) =>
    edited({ ...IDENTITY, low }, list).tiers.every(({ rank, slot }) => Math.abs(slot - (rank - 1)) <= 2),
  );
  const table = new Table(IDENTITY);
  for (const priority of [1, 2, 3, 5, 6, 100, 0]) table.add(priority + 1);
  t.same([table.slots(), table.moved], [[1, 2, 3, 4, 5, 6, 100], 3], 'only the run up to a free slot moves');
});

const COUNT = 4000;

function dice(seed) {
  return (sides) => Math.floor(((seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0) / 2 ** 32) * sides);
}

function shuffled(list) {
  const roll = dice(1);
  const keyed = list.map((item) => [roll(2 ** 30), item]);
  return keyed.sort(([a], [b]) => a - b).map(([, item]) => item);
}

const SETS = {
  lowest: times(COUNT, (index) => 1 + index),
  middle: times(COUNT, (index) => 30_000 + index),
  highest: times(COUNT, (index) => EXACT_RANK - COUNT + index),
  'every third': times(COUNT, (index) => EXACT_RANK - 3 * (COUNT - index)),
  'every tenth': times(COUNT, (index) => 1 + 10 * index),
  clusters: times(COUNT, (index) => 1 + 1600 * Math.floor(index / 100) + (index % 100)),
  scattered: shuffled(times(0x10000, (index) => 1 + index))
    .slice(0, COUNT)
    .sort((a, b) => a - b),
};
const outsideIn = times(COUNT, (index) => (index % 2 ? COUNT - 1 - (index >> 1) : index >> 1));
const runs = (count) =>
  times(COUNT, (index) => (index % count) * (COUNT / count) + Math.floor(index / count));
const reversed = (index) => parseInt([...index.toString(2).padStart(12, '0')].reverse().join(''), 2);
const ORDERS = {
  ascending: runs(1),
  descending: runs(1).reverse(),
  random: shuffled(runs(1)),
  'outside in': outsideIn,
  'inside out': outsideIn.toReversed(),
  'bit reversal': times(4096, reversed).filter((index) => index < COUNT),
  '40 runs at once': runs(40),
  '4 passes': runs(COUNT / 4),
  '40 passes': runs(COUNT / 40),
};

/** A rule is one message, and a move is two. */
const messagesEach = ({ moved }, added = COUNT) => 1 + (2 * moved) / added;

function atMost(t, budget, cost, what) {
  t.ok(cost <= budget, `${what}: ${cost.toFixed(1)} messages each`);
}

for (const [size, budget] of [
  [16_380, 5],
  [8190, 6],
  [4095, 50],
]) {
  t.test(`4,000 priorities in a band of ${size} cost at most ${budget} messages each`, async (t) => {
    for (const [name, order] of Object.entries(ORDERS)) {
      const costs = Object.values(SETS).map((ranks) => {
        const table = new Table(band(size));
        for (const index of order) table.add(ranks[index]);
        table.assertOrder();
        return messagesEach(table);
      });
      atMost(t, budget, Math.max(...costs), name);
    }
  });
}

/** A rank in the middle of the gap with the lowest score, of those that still have one. */
function worstRank({ tiers, range }, score) {
  let [below, worst] = [{ rank: 0, slot: range.low - 1 }, { score: Infinity }];
  for (const above of [...tiers, { rank: EXACT_RANK, slot: range.high + 1 }]) {
    const ranks = above.rank - below.rank;
    const each = ranks > 1 ? score(above.slot - below.slot, ranks) : Infinity;
    if (each < worst.score) worst = { score: each, rank: below.rank + (ranks >> 1) };
    below = above;
  }
  return worst.rank;
}

t.test('a guest that aims at the tightest gap', async (t) => {
  for (const [name, budget, score] of [
    ['fewest free slots', 10, (slots) => slots],
    ['fewest free slots for each unused rank', 20, (slots, ranks) => slots / ranks],
  ]) {
    const table = new Table(band(16_380));
    while (table.tiers.length < COUNT) table.add(worstRank(table, score));
    atMost(t, budget, messagesEach(table), name);
  }
});

t.test('ranks that come and go', async (t) => {
  const [sliding, random] = times(2, () => new Table(band(16_380)));
  const roll = dice(2);
  for (let rank = 1; rank <= 4 * COUNT; rank++) {
    if (sliding.tiers.length === COUNT) sliding.remove(0);
    sliding.add(rank);
    if (random.tiers.length === COUNT) random.remove(roll(COUNT));
    let fresh;
    do fresh = 1 + roll(6000);
    while (random.priorities.get(fresh));
    random.add(fresh);
  }
  atMost(t, 5, messagesEach(sliding, 4 * COUNT), 'a sliding window');
  atMost(t, 5, messagesEach(random, 4 * COUNT), 'at random');
});

t.test('a rank with a million rules stays while light ones can make way', async (t) => {
  for (const [name, order] of Object.entries(ORDERS)) {
    const table = new Table(band(16_380));
    table.add(32_000, 1e6);
    for (const index of order) if (SETS.middle[index] !== 32_000) table.add(SETS.middle[index]);
    atMost(t, 10, messagesEach(table), name);
  }
});

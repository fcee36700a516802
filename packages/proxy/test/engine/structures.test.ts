/* Each fast structure against a slow, obvious one. */
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { encode, flowMod, keyOf, Match, OF13 } from '@flowprism/openflow';
import { compilePolicy } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { copyBytes, viewOf } from '../../src/engine/wire/batch.ts';
import { Journal } from '../../src/engine/journal/journal.ts';
import { JournalFile } from '../../src/runtime/state/journal-file.ts';
import { assignSliceIds } from '../../src/runtime/state/slice-ids.ts';
import { ownEntry } from '../../src/engine/strategies/entry.ts';
import { Layout } from '../../src/engine/strategies/layout.ts';
import { entrySteps } from '../../src/engine/strategies/transition.ts';
import { Arena, offsetOf } from '../../src/engine/tables/arena.ts';
import { HashIndex } from '../../src/engine/tables/hash-index.ts';
import { finish, forEach } from '../../src/engine/work.ts';

const check = (t, property, numRuns = 200) => t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns }));

t.test('records of an arena never overlap, across pages and reuse', async (t) => {
  const steps = fc.array(fc.tuple(fc.integer({ min: 2, max: 16_500 }), fc.option(fc.nat())), {
    minLength: 150,
    maxLength: 300,
  });
  const property = fc.property(steps, (list) => {
    const arena = new Arena();
    const body = ({ ref, size }) => arena.words(ref).subarray(offsetOf(ref) + 1, offsetOf(ref) + size);
    const live = [];
    for (const [mark, [size, victim]] of list.entries()) {
      live.push({ ref: arena.allocate(size), size, mark });
      body(live.at(-1)).fill(mark);
      if (victim % 3 === 1) arena.free(live.splice(victim % live.length, 1)[0].ref);
    }
    const whole = (record) => body(record).filter((word) => word === record.mark).length === record.size - 1;
    return arena.bytes > 2 ** 20 && live.every(whole);
  });
  check(t, property, 10);
});

t.test('a hash index is a map of lists, through growth, its split and removals', async (t) => {
  const property = fc.property(fc.integer(), fc.constantFrom(-1, 0xfc000fff | 0), (seed, bits) => {
    const [index, model, live] = [new HashIndex(), new Map(), []];
    const random = () => (seed = (Math.imul(seed, 0x2c1b3c6d) + 12_345) | 0) ^ (seed >>> 15);
    const add = (hash, value) => {
      live.push([hash, value]);
      model.set(hash, (model.get(hash) ?? new Set()).add(value));
    };
    for (let value = 1; value < 40_000; value++) {
      const draw = random() & 7;
      if (draw > 1 || live.length === 0) {
        // With few bits, many hashes are equal.
        const hash = random() & (value % 16 === 0 ? bits : -1);
        index.add(hash, value);
        add(hash, value);
        continue;
      }
      const [[hash, old]] = live.splice((random() >>> 0) % live.length, 1);
      index.replace(hash, old, draw * value);
      model.get(hash).delete(old);
      if (draw === 1) add(hash, value);
    }
    return (
      index.size === live.length &&
      [...model].every(([hash, values]) => {
        for (let value = index.first(hash); value !== 0; value = index.next(hash))
          if (!values.delete(value)) return false;
        return values.size === 0;
      })
    );
  });
  check(t, property, 4);
});

t.test('bytes are copied unchanged, also those that spell a NaN', async (t) => {
  const bytes = fc.array(fc.oneof(fc.nat(255), fc.constantFrom(0x7f, 0xf0, 0xff)), {
    maxLength: 600,
    size: 'max',
  });
  const property = fc.property(bytes, fc.nat(7), fc.nat(7), (list, start, at) => {
    const [from, to] = [Buffer.from([...Array(start).fill(1), ...list]), Buffer.alloc(at + list.length + 8)];
    copyBytes(viewOf(from), start, list.length, viewOf(to), at);
    return to.equals(Buffer.from([...Array(at).fill(0), ...list, ...Array(8).fill(0)]));
  });
  check(t, property);
});

t.test('a journal of many batches is rewritten whole, or not at all', async (t) => {
  const path = join(t.testdir(), 'journal');
  const open = () => {
    const file = new JournalFile(path, { warn: t.fail, error: t.fail }, () => {});
    const journal = new Journal(file, () => {});
    return { journal, slice: journal.slice(1, 'bob') };
  };
  const raw = encode(OF13, flowMod());
  const put = (slice, id) => slice.put(id, 0, 0, viewOf(raw), 0, raw.length);
  const { journal, slice } = open();
  const hold = (count) =>
    slice.takeOver({ bytes: () => 0, rewrite: () => forEach(Array(count).keys(), (id) => put(slice, id)) });
  hold(10_000);
  finish(journal.snapshot());
  hold(20_000);
  const snapshot = journal.snapshot();
  for (let turn = 0; turn < 15; turn++) snapshot.next();
  t.ok(statSync(`${path}.new`).size > 2 ** 19, 'the batches go to the disk as they fill');
  put(slice, 30_000);
  slice.delete(7);
  snapshot.next();
  const ids = () => [...open().slice.stored].flatMap(([id, rule]) => (rule.raw.equals(raw) ? [id] : []));
  t.same(
    [ids().length, ids().includes(30_000)],
    [10_000, true],
    'a crash now would find the old journal, up to date',
  );
  finish(snapshot);
  journal.close();
  t.same([ids().length, ids().includes(30_000), ids().includes(7)], [20_000, true, false]);
});

t.test('at every step of a transition, a packet meets its old fate or its new one', async (t) => {
  const entry = fc.tuple(fc.nat(7), fc.nat(7), fc.nat(20));
  // Within one table no two entries share a priority, so no packet's fate is undefined.
  const table = fc
    .uniqueArray(fc.tuple(fc.nat(12), entry), { selector: ([priority]) => priority, maxLength: 10 })
    .map((list) => {
      const entries = list.map(([priority, [value, mask, fate]]) =>
        ownEntry(0, priority, Match.ALL.with('tcp_dst', value, mask), { goto: fate }),
      );
      return new Map(entries.map((each) => [each.key, each]));
    });
  const keys = Array.from({ length: 8 }, (_, port) => keyOf(Match.ALL.with('tcp_dst', port)));
  const fates = (entries, key) => {
    const hits = [...entries.values()].filter((each) => each.match.matches(key));
    const top = Math.max(...hits.map((each) => each.priority));
    return hits.length
      ? hits.filter((each) => each.priority === top).map((each) => each.instructions.goto)
      : [-1];
  };
  const property = fc.property(table, table, (before, after) => {
    const held = new Map(before);
    const safe = entrySteps(before, after)
      .phases.flat()
      .every((mod) => {
        const each = ownEntry(0, mod.priority, mod.match, mod.instructions);
        if (mod.command === 4) held.delete(each.key);
        else held.set(each.key, each);
        return keys.every((key) =>
          fates(held, key).every((fate) => [...fates(before, key), ...fates(after, key)].includes(fate)),
        );
      });
    return safe && keys.every((key) => fates(held, key)[0] === fates(after, key)[0]);
  });
  check(t, property, 1000);
});

const ownershipOf = (flowspaces) => {
  const text = (flowspace, priority) => Buffer.from(JSON.stringify({ priority, flowspace }));
  const files = flowspaces.map((flowspace, index) => ({
    file: `s${index}.yaml`,
    bytes: text(flowspace, index),
  }));
  return compilePolicy(files).on('0000000000000001');
};

t.test('an entry is one level above the other owners beneath it, and level with its own', async (t) => {
  const fields = { ipv4_src: fc.constantFrom('10.0.0.0/8', '10.1.0.0/16', '11.0.0.1'), tcp_dst: fc.nat(2) };
  const match = fc.record({ in_port: fc.integer({ min: 1, max: 3 }), ...fields }, { requiredKeys: [] });
  const rule = fc
    .tuple(fc.constantFrom('allow', 'allow', 'deny'), match)
    .map(([verb, given]) => ({ [verb]: { eth_type: 'ipv4', ...given } }));
  const property = fc.property(fc.array(fc.array(rule, { maxLength: 6 }), { maxLength: 5 }), (flowspaces) => {
    const { levels, guarded, ownership } = Layout.of(ownershipOf(flowspaces));
    return ownership.entries.every(({ index, cube, ports, owner }, _, all) => {
      const meets = (other) => other.cube.overlaps(cube) && other.ports.intersect(ports).size > 0;
      const beneath = all.slice(index + 1).filter(meets);
      const level = Math.max(0, ...beneath.map((other) => levels[other.index] + (other.owner !== owner)));
      return levels[index] === level && guarded[index] === +beneath.some((other) => other.owner !== owner);
    });
  });
  check(t, property);
});

t.test('levels take work in proportion to the entries, though they overlap in all pairs', async (t) => {
  const hosts = (field) =>
    Array.from({ length: 1000 }, (_, n) => ({ allow: { [field]: `10.0.${n >> 6}.${2 * (n & 63)}` } }));
  const ownership = ownershipOf([[{ allow: 'all' }], [...hosts('ipv4_src'), ...hosts('ipv4_dst')]]);
  let visits = 0;
  const { list } = ownership;
  const [find, overlaps] = [list.find.bind(list), list.overlaps.bind(list)];
  list.find = (region, ranks, accept, ...rest) =>
    find(region, ranks, (rank) => ++visits && accept(rank), ...rest);
  list.overlaps = (...args) => ++visits && overlaps(...args);
  t.equal(Layout.of(ownership).depth, 2);
  t.ok(visits > 0 && visits <= 4 * ownership.size, `${visits} visits`);
});

t.test('slice ids are distinct, and stay whatever comes and goes', async (t) => {
  const names = (from, count) => Array.from({ length: count }, (_, index) => `s${from + index}`);
  const first = assignSliceIds(new Map(), names(0, 3000));
  const second = assignSliceIds(first, names(2000, 3000));
  t.equal(new Set(second.values()).size, 3000);
  t.ok(names(2000, 1000).every((name) => second.get(name) === first.get(name)));
  t.throws(() => assignSliceIds(new Map(), names(0, 4095)), /more than 4094 slices/);
});

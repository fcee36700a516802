import fc from 'fast-check';
import t from 'tap';
import { parseJson } from '../../../src/admin/json/read.ts';
import { jsonPieces, LongString } from '../../../src/admin/json/write.ts';
import { finish } from '../../../src/engine/work.ts';

const AWKWARD = '"\\,:[]{}\n é😀';
const many = (item, length = 3000) => Array.from({ length }, () => item);

/** Small random values, repeated and nested until they must be cut. */
const large = fc.tuple(fc.jsonValue({ maxDepth: 2 }), fc.string({ unit: 'binary' })).map(([item, key]) => ({
  item,
  list: many([item, AWKWARD]),
  [key]: { deep: [[], many({ [key]: item, absent: undefined }), undefined, {}, new Date(0)] },
  keys: Object.fromEntries(many(item).map((each, i) => [i === 7 ? '__proto__' : key + i, each])),
  absent: Object.fromEntries(many(0).map((_, i) => [`k${i}`, undefined])),
  text: key + '😀'.repeat(40_000) + AWKWARD,
}));

t.test(
  'the pieces add up to what JSON.stringify writes, and are read as JSON.parse reads them',
  async (t) => {
    const holds = (value, indent) => {
      const text = JSON.stringify(value, null, indent);
      const read = finish(parseJson(Buffer.from(` ${text}\r\n`)));
      const whole = [...jsonPieces(value, indent)].join('');
      return whole === text && JSON.stringify(read) === JSON.stringify(JSON.parse(text));
    };
    t.doesNotThrow(() => fc.assert(fc.property(large, fc.constantFrom('', '  '), holds), { numRuns: 25 }));
  },
);

t.test('no piece is long, and no step reads much', async (t) => {
  const value = [{ rules: many({ allow: { ip: '10.0.0.1' } }, 50_000), note: 'x'.repeat(500_000) }];
  t.ok([...jsonPieces(value)].every((piece) => piece.length <= 32 * 1024));
  const parsed = t.capture(JSON, 'parse', JSON.parse);
  finish(parseJson(Buffer.from(JSON.stringify([{ rules: many(many(AWKWARD, 100), 500) }]))));
  const lengths = parsed.calls.map(({ args }) => args[0].length);
  t.ok(lengths.length >= 500 && lengths.every((length) => length <= 32 * 1024));
});

t.test('a long string is written from its pieces', async (t) => {
  const text = [...jsonPieces({ result: new LongString([AWKWARD, '', 'end']) })].join('');
  t.equal(text, JSON.stringify({ result: `${AWKWARD}end` }));
});

t.test('a long text is refused just as JSON.parse refuses it', async (t) => {
  const list = JSON.stringify(many(AWKWARD));
  const outcome = (read) => {
    try {
      return JSON.stringify(read());
    } catch (error) {
      return String(error);
    }
  };
  const shapes = [
    'L,',
    'L L',
    '[L,]',
    '[,L]',
    '[L}',
    '[L',
    '{"a":L]',
    '{1:L}',
    '{"a",L}',
    '{"a":L,}',
    '[L:1]',
    '{L}',
  ];
  for (const shape of [...shapes, `[${' '.repeat(40_000)}]`, `${'['.repeat(50)}L${']'.repeat(50)}`]) {
    const text = shape.replaceAll('L', list);
    t.equal(
      outcome(() => finish(parseJson(Buffer.from(text)))),
      outcome(() => JSON.parse(text)),
      shape.slice(0, 12),
    );
  }
});

import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import * as of from '../src/index.ts';
import { matches, SEEDED } from './arbitraries.ts';

const { FIELD_LIST, KEY_WORDS, Match } = of;

/** The slow model of a match: one character, 0, 1 or x, for each bit of the header. */
const WILD = 'x'.repeat(32 * KEY_WORDS);
const zip = (a, b, combine) => [...a].map((bit, index) => combine(bit, b[index]));

function spell(value, mask, bits) {
  const digits = (number) => number.toString(2).padStart(bits, '0');
  return zip(digits(value), digits(mask), (bit, fixed) => (fixed === '1' ? bit : 'x')).join('');
}

function withField(model, field, value, mask) {
  const at = 32 * field.word + field.offset;
  return model.slice(0, at) + spell(value, mask, field.bits) + model.slice(at + field.bits);
}

const modelOf = (match) =>
  Array.from({ length: KEY_WORDS }, (_, word) =>
    spell(match.valueAt(word) >>> 0, match.maskAt(word) >>> 0, 32),
  ).join('');

/** Few values and masks, so that cubes often overlap and cover. */
const settings = fc.constantFrom(...FIELD_LIST).chain((field) => {
  const bits = fc.constantFrom(0n, 1n, field.ones, field.ones >> 1n, 1n << BigInt(field.bits - 1));
  return fc.tuple(fc.constant(field), bits, bits);
});
const cubes = fc.array(settings, { maxLength: 8 }).map((list) => ({
  match: list.reduce((match, [field, value, mask]) => match.with(field.name, value, mask), Match.ALL),
  model: list.reduce((model, setting) => withField(model, ...setting), WILD),
}));

t.test('no two fields share a bit', async (t) => {
  const model = FIELD_LIST.reduce((bits, field) => withField(bits, field, 0n, field.ones), WILD);
  t.equal(model.length, WILD.length);
  t.equal(
    model.replaceAll('x', '').length,
    FIELD_LIST.reduce((sum, field) => sum + field.bits, 0),
  );
});

t.test('the algebra agrees with a bit-by-bit model', async (t) => {
  const seen = new Set();
  const property = fc.property(cubes, cubes, settings, (a, other, setting) => {
    const narrowed = {
      match: a.match.with(setting[0].name, setting[1], setting[2]),
      model: withField(a.model, ...setting),
    };
    assert.equal(modelOf(a.match), a.model);
    for (const b of [other, narrowed]) {
      const overlaps = zip(a.model, b.model, (x, y) => x === 'x' || y === 'x' || x === y).every(Boolean);
      const covers = zip(a.model, b.model, (x, y) => x === 'x' || x === y).every(Boolean);
      const overlaid = zip(a.model, b.model, (x, y) => (y === 'x' ? x : y)).join('');
      seen.add(`${overlaps} ${covers}`);
      assert.equal(a.match.overlaps(b.match), overlaps);
      assert.equal(a.match.covers(b.match), covers);
      assert.equal(a.match.equals(b.match), a.model === b.model);
      assert.equal(a.match.id() === b.match.id(), a.model === b.model);
      assert.equal(modelOf(a.match.overlay(b.match)), overlaid);
      assert.equal(
        modelOf(a.match.forget(b.match)),
        zip(a.model, b.model, (x, y) => (y === 'x' ? x : 'x')).join(''),
      );
      assert.equal(a.match.intersect(b.match)?.equals(b.match.overlay(a.match)) ?? false, overlaps);
      assert.equal(
        a.match.matches(of.keyOf(b.match)),
        zip(a.model, b.model, (x, y) => x === 'x' || x === y.replace('x', '0')).every(Boolean),
      );
    }
    const rebuilt = a.match.fields().reduce((model, name) => {
      const { value, mask } = a.match.get(name);
      return withField(model, of.FIELDS[name], value, mask);
    }, WILD);
    assert.equal(rebuilt, a.model);
  });
  fc.assert(property, SEEDED);
  t.same([...seen].sort(), ['false false', 'true false', 'true true']);
});

t.test('the quick test of prerequisites agrees with their cubes', async (t) => {
  const property = fc.property(matches(), settings, (valid, [changed, value, mask]) => {
    for (const match of [valid, valid.with(changed.name, value, mask)]) {
      for (const { name } of FIELD_LIST.filter((field) => field.name !== 'in_phy_port')) {
        assert.equal(
          of.hasPrerequisites(match, name),
          of.prerequisites(name).some((cube) => cube.covers(match)),
          name,
        );
      }
    }
  });
  fc.assert(property, SEEDED);
  t.same(of.prerequisites('tcp_dst').map(of.formatMatch), ['tcp', 'tcp6']);
  t.same(of.prerequisites('eth_src').map(of.formatMatch), ['all']);
  t.notOk(of.hasPrerequisites(Match.ALL, 'in_phy_port'));
  t.ok(of.hasPrerequisites(Match.ALL.with('eth_type', of.EthType.RARP), 'arp_spa'));
});

t.test('addresses as text', async (t) => {
  const sparse = fc.array(fc.constantFrom('0000', '0000', '00a0', 'ffff'), { minLength: 8, maxLength: 8 });
  fc.assert(
    fc.property(sparse, (groups) => {
      const address = BigInt(`0x${groups.join('')}`);
      assert.equal(`[${of.formatIpv6(address)}]`, new URL(`http://[${groups.join(':')}]`).host);
      assert.equal(of.parseIpv6(of.formatIpv6(address)), address);
    }),
    SEEDED,
  );
  t.equal(of.parseIpv6('::FFFF:10.0.0.1'), 0xffff0a000001n);
  t.equal(of.formatIpv4(of.parseIpv4('255.0.10.1')), '255.0.10.1');
  for (const text of ['0A:0:00:ff:00:01', '0a-00-00-ff-00-01', '0a00.00ff.0001']) {
    t.equal(of.formatMac(of.parseMac(text)), '0a:00:00:ff:00:01');
  }
  const bad = [
    [of.parseMac, ['', '0a:00:00:ff:00', '0a:00-00:ff:00:01', '0a:00:00:ff:00:1g', '0a:00:00:ff:00:01\n']],
    [of.parseIpv4, ['', '1.2.3', '1.2.3.256', '1.2.3.04', '1.2.3.4 ', '1.2.3.-4']],
    [
      of.parseIpv6,
      [
        '',
        ':',
        ':::',
        '1::2::3',
        '1:2:3:4:5:6:7',
        '1:2:3:4::5:6:7:8',
        '12345::',
        '1.2.3.4',
        '::1%eth0',
        ':1::',
      ],
    ],
  ];
  for (const [parse, texts] of bad)
    t.same(
      texts.filter((text) => parse(text) !== undefined),
      [],
      parse.name,
    );
  t.same(
    [of.formatDpid(16n), of.formatPort(7), of.formatPort(of.Port.FLOOD)],
    ['0000000000000010', '7', 'FLOOD'],
  );
});

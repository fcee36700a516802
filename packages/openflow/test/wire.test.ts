import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import * as of from '../src/index.ts';
import { ERROR_CODES } from '../src/model/errors.ts';
import { matches, matchesFor, messages, SEEDED } from './arbitraries.ts';
import { FUZZ_RUNS, mutateMessage, seeded } from './mutate.ts';

const { decode, encode, flowMod, Match, OF10, OF13, output } = of;
const VERSIONS = [OF10, OF13] as const;
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
const ip = Match.ALL.with('eth_type', 0x0800);

function refusal(act) {
  try {
    act();
    return 'accepted';
  } catch (error) {
    if (error instanceof of.OpenFlowError) return error.kind;
    throw error;
  }
}

function framed(...parts) {
  const bytes = Buffer.concat(parts);
  bytes.writeUInt16BE(bytes.length, 2);
  return bytes;
}

function oxm(fields) {
  const body = hex(fields);
  const bytes = Buffer.concat([hex('00010000'), body], (body.length + 11) & ~7);
  bytes.writeUInt16BE(body.length + 4, 2);
  return bytes;
}

const flowMod13 = (fields, instructions = '') =>
  framed(encode(OF13, flowMod()).subarray(0, 48), oxm(fields), hex(instructions));
const applying = (actions) =>
  `0004 ${(8 + hex(actions).length).toString(16).padStart(4, '0')} 00000000 ${actions}`;

for (const version of VERSIONS) {
  t.test(`version ${version}: every message decodes to what was encoded`, async (t) => {
    const types = new Set();
    const property = fc.property(messages(version), (message) => {
      const bytes = encode(version, message);
      types.add(bytes[1]);
      assert.deepEqual(decode(version, bytes), message);
      assert.match(of.describe(message), /^\w+ xid=0x[^\n]+$/);
    });
    fc.assert(property, { ...SEEDED, numRuns: 1500 });
    t.equal(types.size, Object.keys(version === OF10 ? of.MessageType10 : of.MessageType13).length);
  });

  t.test(`version ${version}: a mutated message is refused, or decodes to something stable`, async (t) => {
    const samples = fc
      .sample(messages(version), { ...SEEDED, numRuns: 600 })
      .map((message) => encode(version, message));
    const below = seeded(version);
    const runs = (FUZZ_RUNS ?? 30_000) / VERSIONS.length;
    let accepted = 0;
    for (let run = 0; run < runs; run++) {
      const bytes = mutateMessage(samples, below);
      try {
        let message;
        if (refusal(() => (message = decode(version, bytes))) !== 'accepted') continue;
        accepted++;
        of.describe(message);
        refusal(() => encode(version === OF10 ? OF13 : OF10, message));
        let again;
        const outcome = refusal(() => (again = encode(version, message)));
        // What a guest sends is passed on from the model, so the model must mean the same.
        if (['flowMod', 'packetOut', 'groupMod', 'meterMod', 'portMod'].includes(message.type)) {
          assert.equal(outcome, 'accepted');
          assert.deepEqual(decode(version, again), message);
        }
      } catch (error) {
        throw new Error(`on ${bytes.toString('hex')}: ${error.message}`, { cause: error });
      }
    }
    t.ok(accepted > runs / 10 && accepted < runs * 0.9, `${accepted} of ${runs} mutants decoded`);
  });

  t.test(`version ${version}: long statistics come in parts`, async (t) => {
    const counters = { packets: 0n, bytes: 0n, durationSec: 0, durationNsec: 0 };
    const entries = Array.from({ length: 3000 }, (_, priority) => ({
      ...flowMod({ priority }),
      ...counters,
    }));
    const parts = of
      .encodeStatsReply(version, 9, { kind: 'flow', entries })
      .map((part) => decode(version, part));
    t.ok(parts.length > 2);
    t.same(
      parts.map(({ xid, more }) => [xid, more]),
      parts.map((_, index) => [9, index < parts.length - 1]),
    );
    t.same(
      parts.flatMap(({ body }) => body.entries.map((entry) => entry.priority)),
      [...entries.keys()],
    );
    const [only, ...others] = of.encodeStatsReply(version, 9, { kind: 'flow', entries: [] });
    t.same([decode(version, only).more, others], [false, []]);
    t.equal(
      refusal(() =>
        encode(version, { type: 'statsReply', xid: 0, more: false, body: { kind: 'flow', entries } }),
      ),
      'badRequest.badLen',
    );
  });
}

t.test('a bad 1.3 request gets the fitting error', async (t) => {
  const cases = {
    'badRequest.badVersion': [hex('01 05 0008 00000000'), hex('05 01 000c 00000000 00010000')],
    'badRequest.badType': [hex('04 63 0008 00000000')],
    'badRequest.badLen': [
      hex('04 05'),
      hex('04 05 0009 00000000 00'),
      hex('04 05 0010 00000000'),
      hex('04 09 000a 00000000 0000'),
    ],
    'badRequest.badMultipart': [hex('04 12 0010 00000000 0063 0000 00000000')],
    'badMatch.badField': [flowMod13('0001 0004 00000001'), flowMod13('8000 5004 00000001')],
    'badMatch.badLen': [flowMod13('8000 0002 0001'), flowMod13('8000 0008 00000001'), flowMod13('8000')],
    'badMatch.dupField': [
      flowMod13('8000 0a02 0800 8000 0a02 0806'),
      flowMod13('8000 4c08 0000000000000001'.repeat(2)),
    ],
    'badMatch.badPrereq': [
      flowMod13('8000 1604 0a000001'),
      flowMod13('8000 0a02 0800 8000 1401 11 8000 1c02 0050'),
      flowMod13('8000 0c02 0000 8000 0e01 03'),
      framed(hex('04 12 0000 00000000 0001'), Buffer.alloc(38), oxm('8000 1401 06')),
    ],
    'badMatch.badWildcards': [flowMod13('8000 0a02 0800 8000 1708 0a000001 ff000000')],
    'badMatch.badValue': [flowMod13('8000 0c02 2001'), flowMod13('8000 0a02 0800 8000 1001 40')],
    'badMatch.badMask': [flowMod13('8000 0b04 0800 ff00'), flowMod13('8000 0108 00000000 00000000')],
    'badInstruction.unknownInst': [flowMod13('', '0009 0008 00000000')],
    'badInstruction.badExperimenter': [flowMod13('', 'ffff 0008 00002320')],
    'badInstruction.unsupInst': [flowMod13('', '0001 0008 01000000'.repeat(2))],
    'badInstruction.badLen': [
      flowMod13('', '0001 0000 01000000'),
      flowMod13('', '0005 0010 00000000 0012 0008 00000000'),
    ],
    'badAction.badType': [flowMod13('', applying('0001 0008 00000000'))],
    'badAction.badLen': [
      flowMod13('', applying('0000 0008 00000001')),
      flowMod13('', applying('0012 0010 00000000 0000000000000000')),
    ],
    'badAction.badArgument': [flowMod13('', applying('0011 0008 0800 0000'))],
    'badAction.badSetType': [
      flowMod13('', applying('0019 0010 8000 0408 0000000000000001')),
      flowMod13('', applying('0019 0010 0001 0004 00000001 00000000')),
    ],
    'badAction.badSetLen': [flowMod13('', applying('0019 0010 8000 1602 0000000000000000'))],
    'badAction.badSetArgument': [
      flowMod13('', applying('0019 0010 8000 1708 0a000000 ff000000')),
      flowMod13('', applying('0019 0010 8000 0c02 0005 000000000000')),
    ],
    'groupModFailed.badCommand': [hex('04 0f 0010 00000000 0003 0000 00000001')],
    'meterModFailed.badBand': [
      hex('04 1d 0020 00000000 0000 0001 00000001 ffff 0010 00000001 00000000 00002320'),
    ],
    'roleRequestFailed.badRole': [hex('04 18 0018 00000000 00000004 00000000 0000000000000000')],
    accepted: [
      flowMod13('8000 1d04 0050 fff0 8000 1401 06 8000 0a02 86dd'),
      flowMod13('8000 1708 00000000 00000000'),
    ],
  };
  for (const [kind, samples] of Object.entries(cases)) {
    t.same(
      samples.map((bytes) => refusal(() => decode(OF13, bytes))),
      samples.map(() => kind),
      kind,
    );
  }
});

t.test('a hello and its failure decode in any version', async (t) => {
  t.same(decode(OF10, hex('06 00 0018 00000001 0002 0005 01000000 0001 0008 00000052')), {
    type: 'hello',
    xid: 1,
    versions: [1, 4, 6],
  });
  t.same(decode(OF13, hex('01 00 000b 00000001 ffffff')), { type: 'hello', xid: 1 });
  t.equal(decode(OF13, hex('05 01 000c 00000000 00000000')).kind, 'helloFailed.incompatible');
});

t.test('what a switch reports beyond the model does not fail the message', async (t) => {
  const register = '8000 0004 00000007 0001 0004 00000001';
  const packet = decode(OF13, framed(hex('040a'), Buffer.alloc(22), oxm(register), hex('0000 abcd')));
  t.same([packet.inPort, packet.context.span, packet.data], [7, 0, hex('abcd')]);
  t.match(decode(OF13, framed(hex('040b'), Buffer.alloc(46), oxm(register))), { opaque: true });

  const entry = (fields, instructions = '') => {
    const bytes = Buffer.concat([Buffer.alloc(48), oxm(fields), hex(instructions)]);
    bytes.writeUInt16BE(bytes.length);
    return bytes;
  };
  const setRegister = applying('0019 0010 0001 0004 00000001 00000000');
  const reply = framed(
    hex('04 13 0000 00000000 0001 0000 00000000'),
    entry(register),
    entry('', setRegister),
    entry('', '0001 0008 01000000'),
  );
  t.same(
    decode(OF13, reply).body.entries.map(({ opaque, instructions }) => [opaque, instructions]),
    [
      [true, {}],
      [true, {}],
      [undefined, { goto: 1 }],
    ],
  );
});

t.test('each error has a code in each version, and only two mean lost mastership', async (t) => {
  const kinds = Object.entries(ERROR_CODES).flatMap(([type, codes]) =>
    codes.map((code) => `${type}.${code}`),
  );
  kinds.push('flowModFailed.unsupported', 'flowModFailed.badEmergTimeout', 'unknown.unknown');
  const via = (version, kind) =>
    decode(version, encode(version, { type: 'error', xid: 0, kind, data: of.NO_DATA })).kind;
  for (const version of VERSIONS) {
    t.same(
      kinds.filter((kind) => /^(helloFailed|unknown)/.test(via(version, kind))),
      kinds.slice(0, 2),
    );
  }
  t.same(
    kinds.filter((kind) => via(OF10, kind) === 'badRequest.eperm'),
    ['badRequest.eperm', 'badRequest.isSlave'],
  );
  t.equal(via(OF10, 'badMatch.eperm'), 'flowModFailed.eperm');
  t.equal(decode(OF13, hex('04 01 0010 00000000 ffff 0001 00002320')).kind, 'unknown.unknown');
  t.notMatch(new of.OpenFlowError('badMatch.eperm', 'no').stack, /\n/, 'a refusal captures no stack');
  t.match(new Error('other').stack, /\n/);
});

t.test('1.0 says what it can of 1.3, and refuses the rest', async (t) => {
  const set = (field, value) => ({ type: 'setField', field, value: BigInt(value) });
  const push = { type: 'pushVlan', ethType: 0x8100 };
  const apply = [
    push,
    set('vlan_vid', 0x1005),
    set('udp_dst', 53),
    output(1),
    { type: 'setQueue', queueId: 2 },
    output(3),
  ];
  t.equal(
    of.formatInstructions(decode(OF10, encode(OF10, flowMod({ instructions: { apply } }))).instructions),
    'mod_vlan_vid:5,mod_tp_dst:53,output:1,enqueue:3:2',
  );
  const cases = [
    ['badInstruction.unsupInst', { instructions: { goto: 1 } }],
    ['badAction.badType', { instructions: { apply: [{ type: 'group', groupId: 1 }] } }],
    ['badAction.badType', { instructions: { apply: [push, output(1)] } }],
    ['badAction.badSetType', { instructions: { apply: [set('arp_op', 1)] } }],
    ['badAction.badOutPort', { instructions: { apply: [output(0x10001)] } }],
    ['badMatch.badField', { match: Match.ALL.with('eth_type', 0x86dd).with('ipv6_dst', 1) }],
    ['badMatch.badMask', { match: ip.with('ipv4_dst', 1, 0xff) }],
    ['badMatch.badValue', { match: Match.ALL.with('in_port', 0x10001) }],
    ['flowModFailed.badTableId', { tableId: 1 }],
    ['flowModFailed.unsupported', { command: of.FlowCommand.DELETE, cookieMask: 1n }],
  ];
  for (const [kind, fields] of cases)
    t.equal(
      refusal(() => encode(OF10, flowMod(fields))),
      kind,
    );
  t.equal(
    refusal(() => encode(OF10, { type: 'tableMod', xid: 0, tableId: 0, config: 0 })),
    'badRequest.badType',
  );
  t.equal(
    refusal(() => encode(OF13, of.packetOut({ actions: [{ type: 'setTpSrc', value: 1 }] }))),
    'badAction.badType',
  );
  t.equal(
    refusal(() => encode(OF13, flowMod({ match: Match.ALL.with('in_port', 0, 1) }))),
    'badMatch.badMask',
  );
  t.equal(
    refusal(() => encode(OF13, of.packetOut({ data: Buffer.alloc(0xffff - 23) }))),
    'badRequest.badLen',
  );
  t.equal(encode(OF13, of.packetOut({ data: Buffer.alloc(0xffff - 24) })).length, 0xffff);
});

t.test('the hot-path matches', async (t) => {
  const view = viewOf(Buffer.alloc(3 + of.MAX_MATCH13_LENGTH, 0xff));
  const scratch = new Match();
  const through10 = (match, exact = false) => {
    of.writeMatch10(view, 3, match, exact);
    return of.readMatch10(view, 3, scratch);
  };
  const fitsIfAndOnlyIfSame = (match) => {
    through10(match);
    const untagged = match.get('vlan_vid')?.mask === 0x1000n && match.get('vlan_vid').value === 0n;
    return of.fitsMatch10(match) === scratch.equals(untagged ? match.with('vlan_vid', 0) : match);
  };
  const oneMore = fc.tuple(
    matchesFor(OF10),
    fc.constantFrom(...of.FIELD_LIST),
    fc.nat(),
    fc.option(fc.nat(), { freq: 2 }),
  );
  const nearly10 = oneMore.map(([match, field, value, mask]) =>
    match.with(field.name, value, mask ?? field.ones),
  );
  fc.assert(fc.property(nearly10, fitsIfAndOnlyIfSame), { ...SEEDED, numRuns: 3000 });
  fc.assert(
    fc.property(matches(), (match) => {
      const end = of.writeMatch13(view, 3, match);
      return of.readMatch13(view, 3, end, scratch) === end && scratch.equals(match);
    }),
    SEEDED,
  );

  t.equal(through10(Match.ALL), false);
  t.equal(view.getUint32(3), of.WILDCARDS10);
  t.equal(through10(Match.ALL.with('eth_type', 0x88cc).with('vlan_vid', 0), true), true);
  t.equal(
    of.formatMatch(scratch),
    'in_port=0,dl_dst=00:00:00:00:00:00,dl_src=00:00:00:00:00:00,dl_type=0x88cc,vlan_vid=0',
  );
  through10(Match.ALL.with('ipv4_dst', 1).with('ip_proto', 6).with('tcp_dst', 80));
  t.equal(scratch.span, 0, 'a field without its prerequisite is wild');
  t.same([1, 0xfeff, 0xfff8, 0xffff].map(of.port10To13), [1, 0xfeff, of.Port.IN_PORT, of.Port.ANY]);
  t.same([1, of.Port.LOCAL, 0xfffd, 0x10001].map(of.port13To10), [1, 0xfffe, 0xffff, 0xffff]);
});

t.test('the framer', async (t) => {
  const sent = fc.sample(messages(OF13), { ...SEEDED, numRuns: 8 }).map((message) => encode(OF13, message));
  const stream = Buffer.concat(sent);
  const framing = (accepts = () => true) => {
    const got = [];
    const framer = new of.Framer((view, bytes, start, length) => {
      assert.equal(view.getUint16(start + 2), length);
      if (!accepts()) return false;
      got.push(bytes.subarray(start, start + length));
    });
    return { got, framer };
  };

  for (let at = 0; at <= stream.length; at++) {
    const { got, framer } = framing();
    const chunks = [stream.subarray(0, at), stream.subarray(at)];
    chunks.forEach((chunk) => framer.push(chunk));
    assert.deepEqual([got, framer.pending], [sent, 0]);
    const inPlace = (bytes) =>
      bytes.buffer === stream.buffer && bytes.byteOffset - stream.byteOffset < stream.length;
    assert.ok(got.filter((bytes) => !inPlace(bytes)).length <= 1, 'only a straddling message is copied');
  }

  const sizes = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1 });
  fc.assert(
    fc.property(sizes, fc.array(fc.boolean()), fc.array(fc.boolean()), (lengths, pauses, resumes) => {
      const { got, framer } = framing(() => !pauses.shift());
      for (let at = 0, turn = 0; at < stream.length; turn++) {
        const before = [framer.paused, got.length];
        framer.push(stream.subarray(at, (at += lengths[turn % lengths.length])));
        if (before[0]) assert.equal(got.length, before[1]);
        if (resumes[turn]) framer.resume();
        assert.equal(framer.pending, Math.min(at, stream.length) - Buffer.concat(got).length);
      }
      while (framer.paused) framer.resume();
      assert.deepEqual(got, sent);
    }),
    SEEDED,
  );

  fc.assert(
    fc.property(sizes, (lengths) => {
      const [lent, copies] = [Buffer.alloc(60), []];
      const framer = new of.Framer((view, _bytes, start, length) => {
        copies.push(Buffer.from(new Uint8Array(view.buffer, view.byteOffset + start, length)));
      });
      for (let at = 0, turn = 0; at < stream.length; turn++) {
        const length = stream.subarray(at, (at += lengths[turn % lengths.length])).copy(lent);
        framer.push(lent.subarray(0, length));
        framer.copyLast();
        lent.fill(0xff);
      }
      assert.deepEqual(copies, sent, 'a buffer may be reused after copyLast');
    }),
    SEEDED,
  );

  const order = [];
  const echoing = new of.Framer((view, _bytes, start) => {
    if (order.length === 0) echoing.push(hex('04020008 00000003'));
    order.push(view.getUint32(start + 4));
  });
  echoing.push(hex('04020008 00000001 04020008 00000002'));
  t.same(order, [1, 2, 3], 'a handler may push');

  const { got, framer } = framing();
  t.throws(() => framer.push(hex('04020008 00000001 04020007')), { name: 'FramingError' });
  t.equal(got.length, 1);
});

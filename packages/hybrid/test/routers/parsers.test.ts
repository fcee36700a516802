import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import t from 'tap';
import { PrefixMap } from '../../src/routers/addresses/prefix-map.ts';
import { FpmReader } from '../../src/routers/agent/fpm-reader.ts';
import { parseSflow } from '../../src/routers/agent/sflow.ts';
import * as routers from '../../src/routers/index.ts';
import { Batcher } from '../../src/routers/protocol/batcher.ts';
import { fpmFrame, groupObject, headerOf, hopObject, routeMessage, sflowDatagram } from './wire.ts';

const { decodeRouterMessage, encodeRouterMessage, formatAddress, formatPrefix, Malformed, prefixOf } =
  routers;
const runs = (numRuns) => ({ seed: 8, numRuns: numRuns * Number(process.env.FUZZ_SCALE ?? 1) });

const hex = (size) =>
  fc.uint8Array({ minLength: size, maxLength: size }).map((bytes) => Buffer.from(bytes).toString('hex'));
const address = fc.oneof(hex(4), hex(16));
const host = address.chain((one) => fc.nat(4 * one.length).map((length) => ({ address: one, length })));
const prefix = host.map(routers.subnetOf);
const u32 = fc.nat(0xffffffff);
const record = (fields, requiredKeys?) => fc.record(fields, { requiredKeys, noNullPrototype: true });
const tagged = (key, name, fields = {}) => record({ [key]: fc.constant(name), ...fields });
const few = (item) => fc.array(item, { maxLength: 4 });
const nextHops = few(record({ port: u32, gateway: address }, ['port']));
const name = fc.stringMatching(/^[a-z][a-z0-9.-]{0,14}$/);
const change = fc.oneof(
  tagged('kind', 'begin'),
  tagged('kind', 'end'),
  tagged('kind', 'router', {
    info: record({ name, source: fc.constantFrom('fpm', 'kernel'), malformedFpm: u32, malformedSflow: u32 }),
  }),
  tagged('kind', 'interface', {
    interface: record({ port: u32, name, up: fc.boolean(), loopback: fc.boolean(), addresses: few(host) }),
  }),
  tagged('kind', 'interfaceGone', { port: u32 }),
  tagged('kind', 'route', { route: record({ prefix, protocol: fc.nat(255), nextHops }) }),
  tagged('kind', 'routeGone', { prefix }),
);
const port = fc.integer({ min: 1, max: 255 });
const header = fc.uint8Array({ maxLength: 80 }).map((bytes) => Buffer.from(bytes));
const message = fc.oneof(
  tagged('type', 'status', { changes: few(change) }),
  tagged('type', 'samples', {
    samples: few(record({ inPort: u32, outPort: u32, rate: u32, frameLength: u32, header })),
  }),
  tagged('type', 'subscribe', {
    routes: fc.boolean(),
    resend: fc.boolean(),
    selectors: few(record({ from: prefix, to: prefix, protocol: port, fromPort: port, toPort: port }, [])),
  }),
  tagged('type', 'routeMod', {
    command: fc.constantFrom('add', 'delete'),
    distance: fc.integer({ min: 1, max: 254 }),
    prefix,
    nextHops,
  }),
  tagged('type', 'routeRemoved', { prefix }),
  tagged('type', 'done'),
);

/** Valid input with bytes overwritten, and perhaps its end cut off. */
const damaged = (valid) =>
  fc
    .tuple(valid, few(fc.tuple(fc.nat(), fc.nat(255))), fc.option(fc.nat(), { freq: 2 }))
    .map(([whole, edits, cut]) => {
      const bytes = Buffer.from(whole);
      for (const [at, value] of edits) bytes[at % bytes.length] = value;
      return cut === null ? bytes : bytes.subarray(0, cut % (bytes.length + 1));
    });

/** The parser may accept or throw `Malformed`, and nothing else. It must have done both. */
function fuzz(t, input, parse) {
  const outcomes = new Set();
  const property = fc.property(input, (value) => {
    try {
      parse(value);
      outcomes.add('read');
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      outcomes.add('refused');
    }
  });
  fc.assert(property, runs(3000));
  t.same([...outcomes].sort(), ['read', 'refused']);
}

const survives = (sent) => assert.deepEqual(decodeRouterMessage(encodeRouterMessage(sent)), sent);

t.test('the bytes are as documented', async (t) => {
  const mod = {
    type: 'routeMod',
    command: 'add',
    distance: 10,
    prefix: routers.parsePrefix('10.0.3.0/24'),
    nextHops: [{ port: 0, gateway: '0a010202' }],
  };
  const { experimenter, subtype, data } = encodeRouterMessage(mod);
  t.same([experimenter, subtype, data.toString('hex')], [0x24650, 4, '000a040a000300180100000000040a010202']);
  const status = encodeRouterMessage({ type: 'status', changes: [{ kind: 'end' }] });
  t.equal(status.data.toString('hex'), '00020004');
  const later = { ...status, data: Buffer.from('00ff0006abcd00020005ee', 'hex') };
  t.same(
    decodeRouterMessage(later),
    { type: 'status', changes: [{ kind: 'end' }] },
    'what later versions add is skipped',
  );
});

t.test('every message survives the wire', async () => fc.assert(fc.property(message, survives), runs(500)));

t.test('damaged TLVs', async (t) => {
  const input = message
    .map(encodeRouterMessage)
    .chain((sent) => damaged(fc.constant(sent.data)).map((data) => ({ ...sent, data })));
  const service = new routers.RouterService();
  t.teardown(() => service.close());
  const connection = service.attach('1', () => 0);
  fuzz(t, input, (sent) => connection.receive(sent));
});

const STREAM = Buffer.concat([
  fpmFrame(
    routeMessage('10.1.0.0/16', [
      [2, '10.0.0.2'],
      [3, '10.0.1.2'],
    ]),
  ),
  fpmFrame(routeMessage('10.1.0.0/16'), routeMessage('10.1.0.0/16', [[3, '10.0.1.2']])),
  fpmFrame(hopObject(7, 2, 'fe80::2'), groupObject(9, [7, 8])),
  fpmFrame(routeMessage('fd00:1::/64', 9)),
  fpmFrame(hopObject(8, 3, 'fe80::3')),
  fpmFrame(routeMessage('fd00:1::/64')),
  fpmFrame(hopObject(8, 4, 'fe80::4')),
]);

t.test('FPM, split at every offset: updates, ECMP and next-hop objects that come late', async (t) => {
  const say = ({ route, prefix }) =>
    route
      ? `${formatPrefix(route.prefix)} ${route.nextHops.map((hop) => `${formatAddress(hop.gateway)}%${hop.port}`)}`
      : `no ${formatPrefix(prefix)}`;
  const results = new Set();
  for (let at = 0; at <= STREAM.length; at++) {
    const lines = [];
    const reader = new FpmReader((read) => lines.push(say(read)));
    reader.push(STREAM.subarray(0, at));
    reader.push(STREAM.subarray(at));
    results.add(lines.join('; '));
  }
  t.same(
    [...results],
    [
      '10.1.0.0/16 10.0.0.2%2,10.0.1.2%3; 10.1.0.0/16 10.0.1.2%3; ' +
        'fd00:1::/64 fe80::2%2; fd00:1::/64 fe80::2%2,fe80::3%3; no fd00:1::/64',
    ],
  );
});

t.test('damaged FPM frames never yield a change that the proxy would refuse', async (t) => {
  const relay = (read) => assert.doesNotThrow(() => survives({ type: 'status', changes: [read] }));
  fuzz(t, damaged(fc.constant(STREAM)), (bytes) => new FpmReader(relay).push(bytes));
});

t.test('sFlow: compact, expanded, tagged and damaged', async (t) => {
  const plain = headerOf('udp,nw_src=10.0.1.10,nw_dst=10.0.3.10,tp_src=9,tp_dst=5201');
  const sample = { inPort: 2, outPort: 3, rate: 100, frameLength: 1000, header: plain };
  const datagrams = [sflowDatagram(plain), sflowDatagram(plain, { expanded: true })];
  for (const datagram of datagrams) t.same(parseSflow(datagram), [sample]);
  const tagged = Buffer.concat([plain.subarray(0, 12), Buffer.from('81000064', 'hex'), plain.subarray(12)]);
  t.same(parseSflow(sflowDatagram(tagged)), [{ ...sample, frameLength: 996 }]);
  const flow = { from: '0a00010a', to: '0a00030a', protocol: 17, fromPort: 9, toPort: 5201 };
  t.same(routers.flowOf(routers.sampleKey(sample)), flow, 'a header that is cut short still names its flow');
  t.throws(() => parseSflow(sflowDatagram(plain, { rate: 0 })), /rate of 0/);
  fuzz(t, damaged(fc.constantFrom(...datagrams)), (bytes) => {
    const samples = parseSflow(bytes);
    samples.forEach(routers.sampleKey);
    assert.doesNotThrow(() => survives({ type: 'samples', samples }));
  });
});

t.test('the longest prefix is the one that a scan finds', async () => {
  const near = fc
    .tuple(fc.constantFrom('', '0'.repeat(24)), fc.stringMatching(/^[08c]{8}$/))
    .map((parts) => parts.join(''));
  const prefixes = fc.array(
    near.chain((one) => fc.nat(4 * one.length).map((length) => prefixOf(one, length))),
  );
  const top = (one, length) => BigInt(`0x${one}`) >> BigInt(4 * one.length - length);
  const property = fc.property(prefixes, prefixes, near, (added, deleted, wanted) => {
    const map = new PrefixMap();
    for (const one of [...added, ...deleted]) map.set(one, one);
    for (const one of deleted) map.delete(one);
    const holders = [...map.values()].filter(
      ({ address, length }) =>
        address.length === wanted.length && top(address, length) === top(wanted, length),
    );
    assert.equal(map.longest(wanted), holders.sort((a, b) => b.length - a.length)[0]);
  });
  fc.assert(property, runs(500));
});

t.test('the buffer goes out when it is full, idle or overdue', async (t) => {
  const sizes = [];
  const batcher = new Batcher('status', routers.DEFAULT_BATCHING, ({ data }) => sizes.push(data.length));
  for (let n = 0; n < 14; n++) batcher.add(Buffer.alloc(100), 0);
  t.same([sizes, batcher.due], [[1300], 5]);
  for (const now of [4, 8, 12, 16, 19]) batcher.add(Buffer.alloc(10), now);
  t.equal(batcher.due, 20, 'a steady trickle cannot put it off');
  batcher.flush();
  t.same([sizes, batcher.due], [[1300, 150], Infinity]);
});

t.test('a peer that stalls at random ends with the same table', async () => {
  const step = fc.tuple(
    fc.constantFrom('set', 'set', 'delete', 'stall', 'resend', 'wait'),
    fc.nat(15),
    fc.nat(2),
  );
  const contents = (table) =>
    [...table.routes.values()]
      .map((route) => JSON.stringify(route))
      .sort()
      .join();
  const property = fc.asyncProperty(fc.array(step, { maxLength: 60, size: 'max' }), async (steps) => {
    const original = new routers.RouterTable((made) => feed.changed(made));
    const copy = new routers.RouterTable();
    let credit = 3;
    const send = (sent) => decodeRouterMessage(sent).changes.forEach((read) => (credit--, copy.apply(read)));
    const feed = new routers.Feed(
      original,
      { send, congested: () => credit <= 0 },
      { bufferBytes: 1, idleMs: 0, maxDelayMs: 0 },
    );
    feed.follow(true, false);
    original.apply({ kind: 'end' });
    for (const [action, n, hop] of steps) {
      const to = routers.parsePrefix(`10.${n}.0.0/16`);
      if (action === 'set')
        original.apply({ kind: 'route', route: { prefix: to, protocol: 188, nextHops: [{ port: hop }] } });
      if (action === 'delete') original.apply({ kind: 'routeGone', prefix: to });
      if (action === 'stall') credit = n >> 1;
      if (action === 'resend') feed.resend();
      if (action === 'wait') await sleep(2);
    }
    credit = Infinity;
    for (let waited = 0; waited < 3000 && !(copy.synced && contents(copy) === contents(original)); waited++)
      await sleep(2);
    feed.close();
    assert.equal(contents(copy), contents(original));
  });
  await fc.assert(property, { ...runs(30), endOnFailure: true });
});

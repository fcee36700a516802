import { randomBytes } from 'node:crypto';
import { statSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import t from 'tap';
import { Backoff } from '../../../src/features/cluster/backoff.ts';
import { Copy } from '../../../src/features/cluster/journals/copy.ts';
import { Link } from '../../../src/features/cluster/peers/link.ts';
import { readPolicyRecord, writePolicyRecord } from '../../../src/features/cluster/records/policy-record.ts';
import { parseEtcdUrls } from '../../../src/features/cluster/settings.ts';
import { chooseMoves, claimOrder } from '../../../src/features/cluster/switches/placement.ts';
import { createLogger } from '../../../src/runtime/log.ts';

const SEEDED = { seed: 9, numRuns: 100 };
const hex = (index) => index.toString(16).padStart(16, '0');

t.test('first claims spread, and the loss of a node moves only its own switches', async (t) => {
  const counts = { a: 0, b: 0, c: 0 };
  const disturbed = [];
  for (let index = 0; index < 3000; index++) {
    const [first] = claimOrder(hex(index), ['a', 'b', 'c'], new Set());
    counts[first]++;
    if (first !== 'c' && claimOrder(hex(index), ['b', 'a', 'c'], new Set(['c']))[0] !== first)
      disturbed.push(index);
  }
  t.ok(
    Object.values(counts).every((count) => count > 900 && count < 1100),
    JSON.stringify(counts),
  );
  t.same(disturbed, []);
});

t.test('nodes that give at the same time come to rest, evenly', async (t) => {
  const start = fc.array(fc.nat(400), { minLength: 2, maxLength: 6 });
  const property = fc.property(start, (counts) => {
    const nodes = counts.map((_, index) => `n${index}`);
    const owners = counts.flatMap((count, index) => Array(count).fill(nodes[index]));
    for (let round = 0; round < 60; round++) {
      const loads = new Map(nodes.map((node) => [node, owners.filter((owner) => owner === node).length]));
      const moves = nodes.flatMap((node) => {
        const others = nodes.filter((other) => other !== node);
        const served = owners.flatMap((owner, dpid) => (owner === node ? [{ dpid, others }] : []));
        return [...chooseMoves(served, { node, loads, draining: false, limit: 64 })];
      });
      const gap = Math.max(...loads.values()) - Math.min(...loads.values());
      if (moves.length === 0) return gap <= Math.max(1, (0.01 * owners.length) / nodes.length);
      for (const [dpid, node] of moves) owners[dpid] = node;
    }
    return false;
  });
  t.doesNotThrow(() => fc.assert(property, SEEDED));
});

t.test('a link delivers its frames however the bytes are cut', async (t) => {
  const notices = fc.array(fc.tuple(fc.string({ unit: 'grapheme' }), fc.uint8Array({ maxLength: 300 })));
  const property = fc.property(
    notices,
    fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1 }),
    (sent, cuts) => {
      const [wire, received] = [[], []];
      const end = () => new Duplex({ read() {}, write: (chunk, _, done) => done(void wire.push(chunk)) });
      const sender = new Link(end(), () => undefined);
      for (const [value, body] of sent) sender.notify('topic', value, Buffer.from(body));
      const stream = end();
      new Link(stream, (_, { value, body }) => void received.push([value, new Uint8Array(body)]));
      for (let bytes = Buffer.concat(wire), turn = 0; bytes.length > 0; turn++) {
        stream.emit('data', bytes.subarray(0, cuts[turn % cuts.length]));
        bytes = bytes.subarray(cuts[turn % cuts.length]);
      }
      return JSON.stringify(received) === JSON.stringify(sent);
    },
  );
  t.doesNotThrow(() => fc.assert(property, SEEDED));
});

t.test('a copy of a journal is always a prefix of one writer', async (t) => {
  const file = join(t.testdir(), 'journal');
  const open = () => new Copy(file, createLogger('silent'), () => {});
  const read = () => ({ position: open().position, records: open().read().records.toString() });
  const copy = open();
  t.same(read(), { position: [0, 0], records: '' });
  copy.replace('n1', [7, 3], Buffer.from('a'));
  copy.append([7, 4], Buffer.from('b'));
  copy.append([6, 5], Buffer.from('of a fenced node'));
  copy.append([7, 6], Buffer.from('after a gap'));
  copy.append([7, 5], Buffer.from('c'));
  copy.close();
  t.same(read(), { position: [7, 5], records: 'abc' });
  truncateSync(file, statSync(file).size - 1);
  t.same(read(), { position: [7, 4], records: 'ab' });
});

t.test('a time-out that keeps running out grows, and shrinks after a calm', async (t) => {
  const backoff = new Backoff();
  const factors = [0, 1, 2, 3, 4, 5].map(
    (minute) => (backoff.ranOut(60_000 * minute), backoff.factor(60_000 * minute)),
  );
  t.same(factors, [1, 2, 4, 8, 16, 16]);
  t.equal(backoff.factor(60_000 * 15), 1);
});

t.test('the policy record', async (t) => {
  const slice = (id) => Buffer.from(`flowspace:\n  - allow: { vlan_vid: ${id} }\n`);
  const first = readPolicyRecord(writePolicyRecord(new Map([['a.yaml', slice(1)]]), new Map([['a', 77]])));
  const second = readPolicyRecord(writePolicyRecord(new Map([['b.yml', slice(2)]]), first.sliceIds));
  t.same(second.files, new Map([['b.yml', slice(2)]]));
  t.equal(second.sliceIds.get('a'), 77, 'a removed slice keeps its id');

  const noise = Buffer.from(
    randomBytes(1_500_000)
      .toString('base64')
      .replace(/.{1,100}/g, '# $&\n'),
  );
  const huge = new Map([['a.yaml', Buffer.concat([slice(1), noise])]]);
  t.throws(() => writePolicyRecord(huge, new Map()), /a\.yaml:1:1: the slices compress to \d+ KiB/);
  const stored = (record) => () => readPolicyRecord(gzipSync(JSON.stringify(record)));
  t.throws(stored({ version: 2 }), /newer flowprism/);
  t.throws(stored({ version: 1, files: [['x/../../a.yaml', '']], sliceIds: [] }), /damaged/);
  t.throws(() => readPolicyRecord(Buffer.from('text')), /damaged/);
});

t.test('the addresses of etcd', async (t) => {
  t.same(parseEtcdUrls('10.0.0.1, HTTP://Etcd-2:12379/,[::1]'), [
    'http://10.0.0.1:2379',
    'http://etcd-2:12379',
    'http://[::1]:2379',
  ]);
  for (const bad of [
    '',
    '2379',
    'a,',
    'http://a,https://b',
    'tcp://a',
    'a:0',
    'a:99999',
    'http://a/v3',
    'http://u:p@a',
  ])
    t.equal(parseEtcdUrls(bad), undefined, bad);
});

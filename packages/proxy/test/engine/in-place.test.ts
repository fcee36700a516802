/* What is read and written where it lies, against the codec. */
import { decode, encode, Match, NO_BUFFER, OF10, OF13, Port } from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { Arrival } from '../../src/engine/packets/arrival.ts';
import { viewOf } from '../../src/engine/wire/batch.ts';
import { Outbox } from '../../src/engine/wire/outbox.ts';

const numRuns = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 100);

t.test('a packet-in that is read and written in place is what decode and encode make of it', async (t) => {
  const packetIns = fc.record({
    bufferId: fc.oneof(fc.nat(), fc.constant(NO_BUFFER)),
    totalLen: fc.nat(0xffff),
    inPort: fc.oneof(fc.integer({ min: 1, max: 0xfeff }), fc.constant(Port.LOCAL)),
    reason: fc.nat(1),
    tableId: fc.nat(254),
    cookie: fc.bigInt({ min: 0n, max: 2n ** 64n - 1n }),
    context: fc.option(
      fc.bigInt({ min: 1n, max: 2n ** 64n - 1n }).map((value) => Match.ALL.with('metadata', value)),
      { nil: Match.ALL },
    ),
    data: fc.uint8Array({ maxLength: 700, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  });
  const versions = fc.constantFrom(OF10, OF13);
  const property = fc.property(packetIns, versions, versions, (fields, from, to) => {
    const bytes = encode(from, { ...fields, type: 'packetIn', xid: 0 });
    const [arrival, outbox] = [new Arrival(), new Outbox()];
    outbox.version = to;
    const read = arrival.read(from, viewOf(bytes), 0, bytes.length);
    arrival.write(outbox, arrival.bufferId, arrival.reason, 0xffff);
    return read && outbox.bytes.subarray(0, outbox.length).equals(encode(to, decode(from, bytes)));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 10 * numRuns }));
});

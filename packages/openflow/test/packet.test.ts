import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import * as of from '../src/index.ts';
import { crc32c, internetChecksum } from '../src/packet/checksums.ts';
import { keys, SEEDED } from './arbitraries.ts';
import { ODD_FRAMES } from './frames.ts';
import { FUZZ_RUNS, mutate, seeded } from './mutate.ts';

const payload = Buffer.from('odd');

/** Reads the frame at an offset, into a used key, from a view that ends where the frame does. */
function readKey(frame) {
  const key = of.newPacketKey().fill(-1);
  const view = new DataView(Uint8Array.from([9, 9, 9, ...frame]).buffer);
  return { whole: of.readPacketKey(view, 3, view.byteLength, 0, key), key };
}

t.test('a built frame has its key', async (t) => {
  fc.assert(
    fc.property(keys, (key) => assert.deepEqual(of.packetKey(of.buildFrame(key, payload), key[0]), key)),
    { ...SEEDED, numRuns: 1000 },
  );
  t.equal(of.buildFrame(of.newPacketKey()).length, 60);
});

t.test('odd frames', async (t) => {
  for (const [name, frame, text, complete] of ODD_FRAMES) {
    const { whole, key } = readKey(frame);
    t.same([of.formatKey(key), whole], [text, complete], name);
  }
});

t.test('no reader throws or reads past the end of a mutated frame', async (t) => {
  const samples = [
    ...fc.sample(keys, SEEDED).map((key) => of.buildFrame(key)),
    ...ODD_FRAMES.map((row) => row[1]),
  ];
  const readers = Object.entries(of).filter(([name]) =>
    /^read(Ethernet|Arp|Mpls|Ipv|Tcp|Udp|Sctp|Icmp|Lldp)/.test(name),
  );
  const below = seeded(1);
  const runs = FUZZ_RUNS ?? 20_000;
  let malformed = 0;
  for (let run = 0; run < runs; run++) {
    const frame = mutate(samples, below);
    if (!readKey(frame).whole) malformed++;
    for (const [, read] of readers) read(frame.subarray([0, 14, 34][run % 3]));
  }
  t.equal(readers.length, 10);
  t.ok(malformed > runs / 20 && malformed < runs / 2, `${malformed} of ${runs} mutants were malformed`);
});

t.test('each header reads back as it was built', async (t) => {
  const v4 = { src: 0xc0a80001, dst: 0xffffffff };
  const v6 = { src: 2n ** 127n, dst: 1n };
  const ports = { srcPort: 1, dstPort: 65535, payload };
  const headers = {
    Ethernet: { dst: of.BROADCAST_MAC, src: 2, vlan: { vid: 4095, pcp: 7 }, ethType: 0x0806, payload },
    Arp: { op: of.ArpOp.REPLY, sha: 1, spa: v4.src, tha: 3, tpa: 4 },
    Mpls: { label: 0xfffff, tc: 5, bottom: true, ttl: 9, payload },
    Ipv4: { ...v4, proto: 6, tos: 0xb9, ttl: 3, id: 4, fragment: 0x4000, payload },
    Ipv6: { ...v6, proto: 6, tos: 0xb9, ttl: 3, label: 0xfffff, payload },
    Tcp: { ...ports, seq: 2 ** 32 - 1, ack: 2, flags: of.TcpFlag.SYN, window: 3 },
    Udp: ports,
    Sctp: { ...ports, tag: 5 },
    Icmp: { type: 8, code: 1, rest: 2 ** 32 - 1, payload },
    Lldp: {
      chassisId: payload,
      portId: Buffer.from([2, 49]),
      ttl: 300,
      optional: [{ type: 127, value: Buffer.alloc(511) }],
    },
  };
  for (const [name, header] of Object.entries(headers)) {
    const bytes = of[`build${name}`](header, v6);
    t.same(of[`read${name}`](bytes), header, name);
    t.equal(of[`read${name}`](bytes.subarray(0, 3)), undefined);
  }
  t.equal(internetChecksum(of.buildIpv4(headers.Ipv4).subarray(0, 20)), 0);
  t.equal(crc32c(Buffer.from('123456789')), 0xe3069283);
});

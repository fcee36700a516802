import * as of from '@flowprism/openflow';
import type { Bench } from '../harness/index.ts';

export const about = 'The cost of each hot-path primitive of the codec, and of a whole decode and encode.';

const { Match, OF10, OF13 } = of;
const ROUNDS = 50;
const MESSAGES_IN_CHUNK = 500;

const viewOf = (bytes: Buffer) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);

/** What a learning switch installs for a TCP connection. */
const match = Match.ALL.with('in_port', 1)
  .with('eth_src', 0x020000000001)
  .with('eth_dst', 0x020000000002)
  .with('eth_type', of.EthType.IPV4)
  .with('ip_proto', of.IpProto.TCP)
  .with('ipv4_src', 0x0a000001)
  .with('ipv4_dst', 0x0a000002)
  .with('tcp_dst', 80);

/** Each case does its work `count` times in a loop of its own, so that the compiler treats it as the hot path is. */
function cases(): Record<string, (count: number) => void> {
  const mod = of.flowMod({ match, instructions: { apply: [of.output(2)] } });
  const bytes = of.encode(OF13, mod);
  const [view10, view13] = [viewOf(of.encode(OF10, mod)), viewOf(bytes)];
  const frame = viewOf(of.buildFrame(of.keyOf(match)));
  const out = viewOf(Buffer.alloc(of.MAX_MATCH13_LENGTH));
  const chunk = Buffer.concat(Array<Buffer>(MESSAGES_IN_CHUNK).fill(bytes));
  const framer = new of.Framer(() => true);
  const scratch = new Match();
  const key = of.newPacketKey();
  return {
    'frame a message': (count) => {
      for (; count > 0; count -= MESSAGES_IN_CHUNK) framer.push(chunk);
    },
    'read a packet key': (count) => {
      while (count-- > 0) of.readPacketKey(frame, 0, frame.byteLength, 1, key);
    },
    'read a 1.0 match': (count) => {
      while (count-- > 0) of.readMatch10(view10, 8, scratch);
    },
    'check and write a 1.0 match': (count) => {
      while (count-- > 0) if (of.fitsMatch10(match)) of.writeMatch10(out, 0, match, false);
    },
    'read a 1.3 match': (count) => {
      while (count-- > 0) of.readMatch13(view13, 48, bytes.length, scratch);
    },
    'write a 1.3 match': (count) => {
      while (count-- > 0) of.writeMatch13(out, 0, match);
    },
    'decode a 1.3 flow-mod': (count) => {
      while (count-- > 0) of.decode(OF13, bytes);
    },
    'encode a 1.3 flow-mod': (count) => {
      while (count-- > 0) of.encode(OF13, mod);
    },
  };
}

export default function (bench: Bench): void {
  const count = bench.quick ? 1000 : 20_000;
  const rows = Object.entries(cases()).map(([step, repeat]) => {
    const times = Array.from({ length: ROUNDS }, () => {
      const started = performance.now();
      repeat(count);
      return ((performance.now() - started) * 1e6) / count;
    });
    return { step, ns: Math.round(Math.min(...times)) };
  });
  bench.table(`A TCP flow of eight fields: best of ${ROUNDS} rounds`, rows);
}

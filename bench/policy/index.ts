import { Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { FaultError, compilePolicy, parsePacket } from '@flowprism/policy';
import type { Ownership, Policy, SourceFile } from '@flowprism/policy';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';
import { SHAPES, scatter } from './shapes.ts';
import type { Shape } from './shapes.ts';

export const about = 'Load, opt-in and look-up time against the size of the policy';

const DPID = '0000000000000001';
const PRODUCTION = { file: 'production.yaml', bytes: Buffer.from('flowspace:\n  - allow: all\n') };
const LOOK_UPS = 200_000;
const OPT_INS = 9;

/** Arguments name the shapes and sizes to run. */
export default async function (bench: Bench): Promise<void> {
  const asked = bench.args.map(Number).filter((size) => size > 0);
  const sizes = asked.length > 0 ? asked : bench.quick ? [1, 1000] : [1, 1000, 10_000, 100_000];
  const named = SHAPES.filter(({ name }) => bench.args.includes(name));
  const rows: Row[] = [];
  for (const shape of named.length > 0 ? named : SHAPES) {
    for (const size of sizes) {
      bench.progress(`${shape.name}, ${size} rules`);
      try {
        rows.push(measure(shape, size));
      } catch (error) {
        if (!(error instanceof FaultError)) throw error;
        rows.push({ shape: shape.name, rules: size, entries: 'refused' });
      }
    }
  }
  bench.table('One slice of this many rules, above a slice that allows everything', rows);
  bench.note(
    'Medians. Each look-up is for a random rule, and none falls through to the lower slice unless denied.',
  );
}

function measure(shape: Shape, size: number): Row {
  const lines = Array.from({ length: size }, (_, n) => shape.line(n));
  const files = (): SourceFile[] => {
    const text = `priority: 1\nflowspace:\n${shape.head ?? ''}${lines.join('\n')}\n`;
    return [{ file: 'big.yaml', bytes: Buffer.from(text) }, PRODUCTION];
  };
  let policy: Policy | undefined;
  const compile = (previous?: Policy) => {
    const sources = files();
    return timeOf(() => (policy = compilePolicy(sources, { previous })).on(DPID).levels());
  };
  const load = median(Array.from({ length: size > 10_000 ? 1 : 3 }, () => compile()));
  const ownership = policy!.on(DPID);
  const optIn = median(
    Array.from({ length: OPT_INS }, (_, n) => {
      lines.splice(scatter(n, 8) % (lines.length + 1), 0, shape.line(size + n));
      return compile(policy);
    }),
  );

  const packets = Array.from({ length: Math.min(size, 20_000) }, (_, n) => parsePacket(shape.packet(n)));
  return {
    shape: shape.name,
    rules: size,
    entries: ownership.size,
    levels: ownership.levels().depth,
    'load ms': load,
    'opt-in ms': optIn,
    'opt-in / load': optIn / load,
    ...lookUps(ownership, packets),
  };
}

/** As in the proxy, one key and one match are refilled for each message. That cost is taken off. */
function lookUps(ownership: Ownership, packets: PacketKey[]): Row {
  const WORDS = 10;
  const stream = new Int32Array(LOOK_UPS * WORDS);
  for (let i = 0; i < LOOK_UPS; i++) {
    stream.set(packets[scatter(i, 9) % packets.length]!.subarray(0, WORDS), i * WORDS);
  }
  const key = packets[0]!.slice();
  const match = new Match();
  const run = (call: 'none' | 'classify' | 'enclosing') => {
    let found = 0;
    for (let at = 0; at < stream.length; at += WORDS) {
      match.clear();
      for (let word = 0; word < WORDS; word++) match.put(word, (key[word] = stream[at + word]!), -1);
      if (
        call === 'none' ||
        (call === 'classify' ? ownership.classify(key) : ownership.enclosing(match))?.owner
      )
        found++;
    }
    if (found !== LOOK_UPS) throw new Error(`${call} left ${LOOK_UPS - found} packets without an owner`);
  };
  const rounds = Array.from({ length: 7 }, () =>
    (['none', 'classify', 'enclosing'] as const).map((call) => (timeOf(() => run(call)) * 1e6) / LOOK_UPS),
  );
  const net = (column: number) => median(rounds.map((round) => round[column]! - round[0]!));
  return { 'classify ns': net(1), 'enclosing ns': net(2) };
}

function timeOf(work: () => unknown): number {
  const [start, used] = [performance.now(), process.cpuUsage()];
  work();
  const { user, system } = process.cpuUsage(used);
  // The one clock also counts other processes, and the other the collector's threads.
  return Math.min(performance.now() - start, (user + system) / 1000);
}

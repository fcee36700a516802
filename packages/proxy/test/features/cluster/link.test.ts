import { Duplex } from 'node:stream';
import t from 'tap';
import { Link } from '../../../src/features/cluster/peers/link.ts';
import { inProcessConnection } from '../../../src/runtime/connections/in-process.ts';

const LONG = { rows: Array.from({ length: 20_000 }, (_, port) => ({ dpid: 'é'.repeat(16), port })) };

t.test('a long answer comes in short frames, which a short one overtakes', async (t) => {
  const [ours, theirs] = inProcessConnection();
  const written = t.capture(theirs, 'write', theirs.write);
  new Link(theirs, (topic) => ({ value: topic === 'long' ? LONG : 1 }));
  const link = new Link(ours, () => undefined);
  const calls = ['long', 'short', 'long'].map((topic) => link.call(topic, null, 600_000));
  t.equal((await Promise.race(calls)).value, 1);
  const values = (await Promise.all(calls)).map(({ value }) => value);
  t.ok(JSON.stringify(values) === JSON.stringify([LONG, 1, LONG]));
  t.ok(written.calls.every(({ args }) => args[0].length < 256 * 1024));
});

t.test('a node of a release that knows no parts gets it in one frame', async (t) => {
  const head = Buffer.from(JSON.stringify({ topic: 'long', id: 7 }));
  const frame = await new Promise<Buffer>((write) => {
    const stream = new Duplex({ read() {}, write });
    new Link(stream, () => ({ value: LONG }));
    stream.push(Buffer.concat([Buffer.of(0, 0, 0, head.length, 0, 0, 0, 0), head]));
  });
  t.ok(frame.toString('utf8', 8) === JSON.stringify({ id: 7, value: LONG }));
});

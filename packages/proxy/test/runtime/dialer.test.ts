import { once } from 'node:events';
import { createServer } from 'node:net';
import t from 'tap';
import { Dialer } from '../../src/runtime/connections/dialer.ts';

const CALLS = 9;

/** The waits that the dialer asks for, against a controller that hangs up at once. */
async function waits(t, shakesHands) {
  const server = createServer((socket) => socket.end());
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  const asked = [];
  await new Promise((resolve, reject) => {
    t.capture(globalThis, 'setTimeout', (redial, ms) => {
      if (asked.push(ms) < CALLS) setImmediate(redial);
      else resolve(undefined);
    });
    const connected = (socket) => {
      if (shakesHands) dialer.succeeded();
      socket.resume();
    };
    const dialer = new Dialer({ host: '127.0.0.1', port: server.address().port }, connected, reject);
  });
  return asked;
}

t.test('the wait grows to 4 s while no handshake succeeds', async (t) => {
  const last = (await waits(t, false)).at(-1);
  t.ok(last >= 3000 && last <= 4000, `${last} ms`);
});

t.test('a controller that shakes hands is redialled within a second', async (t) => {
  const longest = Math.max(...(await waits(t, true)));
  t.ok(longest >= 750 && longest <= 1000, `${longest} ms`);
});

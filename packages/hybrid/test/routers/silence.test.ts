/** A router that answers late, and a proxy that does not answer at all. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { mock } from 'node:test';
import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { Session } from '../../src/routers/agent/session.ts';
import { aclWishes, DEFAULT_BATCHING, RouterService, RouterTable } from '../../src/routers/index.ts';

t.beforeEach(() => mock.timers.enable({ apis: ['setTimeout', 'setInterval'] }));
t.afterEach(() => mock.timers.reset());

t.test('a late confirmation counts, and the wait removes nothing', async (t) => {
  const service = new RouterService();
  t.teardown(() => service.close());
  const sent = [];
  const router = service.attach('1', (message) => sent.push(message));
  router.take({ type: 'status', changes: [{ kind: 'router', info: { name: 'r1' } }, { kind: 'end' }] }, 0);
  const acl = (match, action) => aclWishes({ router: 'r1', match, action });
  const states = () => service.intents.list(['file', 'api']).map(({ origin, state }) => `${origin} ${state}`);

  service.intents.replace('file', acl('ip,nw_src=10.0.0.1', 'permit'));
  router.take({ type: 'done' }, sent.length);
  service.intents.replace('file', acl('ip,nw_src=10.0.0.1', 'drop'));
  const request = service.intents.add(acl('ip,nw_src=10.0.0.2', 'drop'));
  const asked = sent.length;
  mock.timers.tick(60_000);
  await t.rejects(request, /no answer in 30 s, and may still act on it/);
  t.same([states(), sent.length], [['file waiting'], asked]);
  for (const xid of [asked - 1, asked]) router.take({ type: 'done' }, xid);
  await turn();
  t.same(states(), ['file installed', 'api installed']);
});

t.test('an agent keeps its rules while its only proxy is merely busy', async (t) => {
  const sockets = [];
  const server = createServer((socket) => sockets.push(socket));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const proxy = { host: '127.0.0.1', port: server.address().port };
  const socket = connect(proxy);
  t.teardown(() => [socket, ...sockets].forEach((each) => each.destroy()));
  await once(socket, 'connect');
  let warn;
  const warned = new Promise((resolve) => (warn = resolve));
  const options = { proxies: [proxy], batching: DEFAULT_BATCHING };
  const session = new Session(socket, { table: new RouterTable(), options, warn });
  Object.defineProperty(session, 'wrote', { value: true });

  mock.timers.tick(9000);
  t.match(await warned, /running but does not answer/);
  server.close();
  mock.timers.tick(6000);
  t.notOk(socket.destroyed);
  mock.timers.tick(6000);
  t.match(await session.ended, /silent for 9 s/, 'but not when nothing listens there any more');
});

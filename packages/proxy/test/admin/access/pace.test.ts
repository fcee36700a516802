import { setImmediate as turn } from 'node:timers/promises';
import t from 'tap';
import { Pace } from '../../../src/admin/access/pace.ts';
import { Tokens } from '../../../src/admin/access/tokens.ts';
import { inApiTurns } from '../../../src/admin/turns.ts';
import { relayRoute } from '../../../src/features/cluster/api/relay.ts';

t.test('a token pays for the processor time of its requests', async (t) => {
  let [wall, processor] = [1000, 0];
  const pace = new Pace({ wall: () => wall, processor: () => processor });
  const caller = (id, role = 'owner') => ({ id, name: id, role, created: '' });
  const burn = (ms) => ([wall, processor] = [wall + ms, processor + ms]);
  const served = (who) => pace.charge(who, () => true);

  await pace.charge(caller('waits'), async () => {
    await turn();
    burn(9000);
  });
  t.ok(served(caller('waits')), 'what runs while a request waits is not its work');
  await turn();

  pace.charge(caller('starved'), () => (wall += 9000));
  await turn();
  t.ok(served(caller('starved')), 'nor is the time that other processes took');
  await turn();

  await pace.charge(caller('greedy'), async () => {
    await Promise.resolve();
    burn(4000);
  });
  await turn();
  t.throws(() => served(caller('greedy')), { status: 429, message: /100 ms of the processor a second/ });
  t.ok(served(caller('other')));
  t.ok(served(caller('greedy', 'admin')));
  wall += 7000;
  t.ok(served(caller('greedy')), 'until the debt is paid');
});

t.test('it pays for its turns too, and its reads end once it is deep in debt', async (t) => {
  let time = 1000;
  const pace = new Pace({ wall: () => time, processor: () => time });
  const work = (steps) => () =>
    inApiTurns(
      (function* () {
        for (let step = 0; step < steps; step++) {
          // Each step outlasts a turn.
          for (const until = performance.now() + 3; performance.now() < until;);
          time += 1000;
          yield;
        }
        return 'done';
      })(),
    );
  const owner = (id) => ({ id, name: id, role: 'owner', created: '' });

  t.equal(await pace.charge(owner('a'), work(5), true), 'done', 'one that was let in may overdraw');
  await turn();
  t.throws(() => pace.charge(owner('a'), work(0)), { status: 429 });
  await t.rejects(pace.charge(owner('b'), work(10), true), { status: 429 });
  await turn();
  t.equal(await pace.charge(owner('c'), work(10)), 'done', 'a change is never ended half-way');
});

t.test('the node that does the work of a relayed request charges for it', async (t) => {
  let time = 1000;
  let relayed;
  const route = { method: 'GET', path: '/paths', handle: () => (time += 4000) };
  const peers = { handle: (_topic, handler) => (relayed = handler) };
  relayRoute(route, {}, peers, new Pace({ wall: () => time, processor: () => time }));
  const request = { value: { caller: { id: 'a', role: 'owner' }, headers: {} } };
  t.match(await relayed(request), { value: { result: 5000 } });
  await turn();
  t.match(await relayed(request), { value: { refusal: { status: 429 } } });
});

t.test('one address cannot queue passwords without end', async (t) => {
  const tokens = new Tokens({ holdsFirst: true, all: () => [] }, '');
  const attempt = (peer) => tokens.login('bob', 'a guess', peer).catch(({ message }) => message);
  const answers = await Promise.all([...Array(33).fill('127.0.0.1'), '127.0.0.2'].map(attempt));
  t.match(answers.slice(-3), [/too many failed logins/, /32 logins from your address/, /wrong name/]);
});

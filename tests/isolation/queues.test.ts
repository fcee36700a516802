import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { PortSet } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { JsonStream } from '../../packages/proxy/src/bandwidth/json-stream.ts';
import { QueueKeeper } from '../../packages/proxy/src/bandwidth/queue-keeper.ts';
import { eventually, needs, startOvs } from '../support/index.ts';

const dpid = '0000000000000001';
const red = { slice: 'red', queueId: 1, min: { percent: 70 }, ports: PortSet.ALL };
const blue = { slice: 'blue', queueId: 2, min: { bitsPerSecond: 20e6 }, ports: PortSet.of([1]) };

function keep(t, options, wanted) {
  const keeper = new QueueKeeper({ dpid, portSpeed: 100e6, onShortfalls() {}, ...options });
  t.teardown(() => keeper.close());
  keeper.want(wanted);
  return keeper;
}
const fallsShort = (keeper, pattern) =>
  eventually(String(pattern), () => keeper.shortfalls.find(({ reason }) => pattern.test(reason)));

t.test('queues follow the slices and the ports', needs('ovs'), async (t) => {
  const ovs = await startOvs(t);
  const s1 = await ovs.addSwitch('s1', { ports: 2 });
  await ovs.vsctl('set', 'Port', 's1-eth2', 'qos=@q', '--', '--id=@q', 'create', 'QoS', 'type=linux-sfq');
  const column = async (table, name) =>
    (await ovs.vsctl('--bare', `--columns=${name}`, 'list', table)).split('\n').filter(Boolean).sort();
  const minimums = (...rates) =>
    eventually(`minimums of ${rates}`, async () => {
      const found = (await column('Queue', 'other_config')).map((text) => text.split('=')[1] / 1e6);
      return String(found.sort((a, b) => a - b)) === String(rates);
    });

  const address = `unix:${ovs.dir}/later.sock`;
  const first = keep(t, { address }, [red, blue]);
  t.match(await fallsShort(first, /cannot make queues.*ENOENT/), { slice: 'red' });
  symlinkSync(ovs.ovsdbSocket, `${ovs.dir}/later.sock`);
  await minimums(10, 20, 70);
  await fallsShort(first, /^s1-eth2: has QoS that flowprism did not make/);
  t.same(
    first.shortfalls.map(({ slice }) => slice),
    ['red'],
  );

  await s1.addPort(3);
  await minimums(10, 20, 30, 70, 70);
  const rows = await column('Queue', '_uuid');
  first.close();
  const second = keep(t, { address }, [red, blue]);
  await fallsShort(second, /did not make/);
  t.same(await column('Queue', '_uuid'), rows, 'a restart changes no row');

  await s1.removePort(3);
  second.want([red, { ...blue, min: { bitsPerSecond: 130e6 } }]);
  await minimums(0.012, 35, 65);
  await fallsShort(second, /s1-eth1: the minimums add up to 200 Mbit\/s of 100/);

  second.want([]);
  await minimums();
  t.same(await column('QoS', 'type'), ['linux-sfq'], 'only the foreign QoS is left');
  t.ok(await fallsShort(keep(t, { address, dpid: '00000000000000ff' }, [red]), /no bridge with datapath id/));
});

t.test('a server that speaks something else is a shortfall', async (t) => {
  const answers = ['SSH-2.0\r\n', '{"id":0,"result":{}}{"id":1,"result":7}', '{]}'];
  for (const answer of answers) {
    const server = createServer((socket) =>
      socket.on('error', () => {}).on('data', () => socket.write(answer)),
    );
    await once(server.listen(0, '127.0.0.1'), 'listening');
    t.teardown(() => void server.close());
    const keeper = keep(t, { address: `tcp:127.0.0.1:${server.address().port}` }, [red]);
    t.ok(await fallsShort(keeper, /cannot make queues/), answer);
  }
});

t.test('JSON objects are cut alike wherever the stream breaks', async (t) => {
  const objects = fc.array(fc.dictionary(fc.string(), fc.jsonValue({ stringUnit: 'binary' })));
  const property = fc.property(objects, fc.integer({ min: 1, max: 40 }), (sent, size) => {
    const bytes = Buffer.from(sent.map((object) => JSON.stringify(object)).join('\n'));
    const stream = new JsonStream(2 ** 20);
    const got = [];
    for (let at = 0; at < bytes.length; at += size) got.push(...stream.push(bytes.subarray(at, at + size)));
    return JSON.stringify(got) === JSON.stringify(sent);
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 200 }));
  t.throws(() => [...new JsonStream(8).push(Buffer.from('{"long":"one'))], /longer than 8 bytes/);
});

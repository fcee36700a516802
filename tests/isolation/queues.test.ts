import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { PortSet } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { JsonStream } from '../../packages/proxy/src/features/bandwidth/json-stream.ts';
import { speedOf } from '../../packages/proxy/src/features/bandwidth/port-speed.ts';
import { QueueKeeper } from '../../packages/proxy/src/features/bandwidth/queue-keeper.ts';
import { eventually, needs, startLab, startOvs } from '../support/index.ts';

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

t.test('queues never slow a port', needs('lab'), async (t) => {
  const lab = await startLab(t, {
    controller: [],
    switches: { s1: null },
    hosts: { h1: null },
    links: [['h1', 's1:1']],
  });
  const address = `unix:${lab.ovs.ovsdbSocket}`;
  const classes = (device) => lab.root.run(['tc', 'class', 'show', 'dev', device]);
  const shaped = (pattern, device = 's1-eth1') =>
    eventually(`${device} to show ${pattern}`, async () => pattern.test(await classes(device)));
  const left = (port, rate) =>
    lab.ovs.vsctl(
      ...`set Port ${port} qos=@q -- --id=@q create QoS type=linux-htb`.split(' '),
      `other_config:max-rate=${rate}`,
      `external_ids:flowprism="${dpid}"`,
    );

  await left('s1-eth1', 40e9);
  await shaped(/root rate 5640Mbit/);
  const fast = keep(t, { address, portSpeed: 40e9 }, [red]);
  t.ok(await fallsShort(fast, /^s1-eth1: queues would slow the port from 40 to 34.4 Gbit/));
  t.ok(await shaped(/^\s*$/), 'the queues that held it to 5.6 Gbit/s are gone');
  fast.close();

  const accepted = keep(t, { address, portSpeed: 34e9 }, [red]);
  t.ok(await shaped(/class htb 1:2 .*rate 23800Mbit ceil 34Gbit/), 'the fastest that can be given');
  accepted.close();

  await lab.root.batch('ip', ['tuntap add vm0 mode tap', 'link set vm0 up']);
  await lab.ovs.vsctl('add-port', 's1', 'vm0');
  await lab.ovs.vsctl(
    'add-port',
    's1',
    'vx0',
    '--',
    'set',
    'Interface',
    'vx0',
    'type=vxlan',
    'options:remote_ip=flow',
  );
  const own = keep(t, { address, portSpeed: undefined }, [red]);
  t.ok(await shaped(/class htb 1:2 .*rate 7Gbit ceil 10Gbit/), 'a share of the speed that it reports');
  t.ok(await fallsShort(own, /^vm0: the speed is unknown/), "a tap's speed is made up");
  t.ok(await fallsShort(own, /^vx0: a tunnel has no queues/));
  t.equal((await classes('vm0')).trim(), '');
});

t.test('the speed of a bond', async (t) => {
  const member = (link_state, ...speed) => ({
    type: '',
    status: ['map', []],
    link_state,
    link_speed: ['set', speed],
  });
  t.equal(speedOf([member('up', 1e9), member('up', 10e9), member('down')]), 10e9);
  t.equal(speedOf([member('up', 1e9), member('up')]), 'unknown');
  t.equal(speedOf([member('down')]), 'down');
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

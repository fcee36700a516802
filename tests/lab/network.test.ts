import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { createServer } from 'node:net';
import { Lab } from '@flowprism/lab';
import { flowMod, OF10, OF13, output, Port } from '@flowprism/openflow';
import t from 'tap';
import { eventually, needs, startController, startLab, startOvs } from '../support/index.ts';

t.jobs = 4;

async function listener(t) {
  const server = createServer((socket) => socket.on('error', () => {}).unref()).listen(0, '127.0.0.1');
  await once(server, 'listening');
  t.teardown(() => void server.close());
  const hello = once(server, 'connection').then(async ([socket]) => (await once(socket, 'data'))[0]);
  return { target: `tcp:127.0.0.1:${server.address().port}`, hello };
}

for (const rootless of [false, true]) {
  const wanted = rootless ? needs('lab', 'iperf3') : needs('lab', 'iperf3', 'root');
  t.test(
    `a switch, a bridge and hosts ${rootless ? 'in a user namespace' : 'as root'}`,
    wanted,
    async (t) => {
      const controller = await listener(t);
      const lab = await Lab.up(
        {
          switches: { s1: { dpid: '0x2a', openflow: '1.3', controller: controller.target } },
          bridges: { b1: { protocol: 'rstp' } },
          hosts: { h1: null, h2: { gateway: '10.0.0.254' } },
          links: [['h1', 's1:7'], { between: ['s1', 'h2'], rate: '5Mbit' }, ['s1', 'b1']],
        },
        { rootless },
      );
      t.teardown(() => lab.down());
      const [s1, h1, h2] = [lab.switch('s1'), lab.host('h1'), lab.host('h2')];
      t.same([...(await controller.hello).subarray(0, 2)], [4, 0], 'its HELLO reaches the caller');
      t.match(await s1.ofctl('show'), /dpid:000000000000002a[^]* 7\(s1-eth7\)/);
      t.equal((await h1.ping(h2, { waitMs: 200 })).received, 0, 'nothing passes without flows');
      await s1.ofctl('add-flow', 'actions=flood');
      await h1.reaches(h2);

      await h2.spawn(['iperf3', '-s', '--forceflush']).waitFor(/listening/);
      const { end } = JSON.parse(await h1.run(['iperf3', '-J', '-t', '1', '-c', h2.ip]));
      t.ok(
        end.sum_received.bytes > 0 && end.sum_received.bits_per_second < 6e6,
        'TCP passes, within the rate',
      );

      const link = lab.link('s1', 'h2');
      t.ok((await link.counters('h2')).rxBytes >= end.sum_received.bytes);
      for (const [fail, repair] of [
        ['down', 'up'],
        ['cut', 'mend'],
      ]) {
        await link[fail]();
        t.equal((await h1.ping(h2, { waitMs: 200 })).received, 0, fail);
        await link[repair]();
        await h1.reaches(h2);
      }
      t.match(await h2.run(['ip', 'route']), 'default via 10.0.0.254');
      t.match(await lab.root.run(['tc', 'qdisc', 'show', 'dev', 's1-eth1']), 'rate 5Mbit');
      await link.setRate();
      t.notMatch(await lab.root.run(['tc', 'qdisc', 'show', 'dev', 's1-eth1']), 'tbf');

      const { pid } = lab.ovs;
      await lab.down();
      t.notOk(existsSync(lab.dir) || existsSync(`/proc/${pid}`), 'nothing is left');
    },
  );
}

t.test('spanning trees break loops', needs('lab'), async (t) => {
  const lab = await startLab(t, {
    bridges: {
      a: { priority: 4096 },
      b: null,
      c: { protocol: 'rstp', priority: 4096 },
      d: { protocol: 'rstp' },
    },
    hosts: { h1: null, h2: null, h3: null, h4: null },
    links: [
      ...[{ between: ['a:1', 'b:1'], cost: 100 }, ['a:2', 'b:2'], ['h1', 'a'], ['h2', 'b']],
      ...[{ between: ['c:1', 'd:1'], cost: 900_000 }, ['c:2', 'd:2'], ['h3', 'c'], ['h4', 'd']],
    ],
  });
  await lab.converged();
  await lab.host('h1').reaches(lab.host('h2'));
  await lab.host('h3').reaches(lab.host('h4'));
  t.match(await lab.node('b').run(['bridge', 'link', 'show', 'dev', 'b-eth1']), 'state blocking');
  t.match(await lab.ovs.appctl('rstp/show', 'd'), /d-eth1\s+Alternate/);
  t.throws(() => lab.link('a', 'b'), /2 links join a and b; name a port/);
});

t.test('VLANs, routers and IPv6', needs('lab'), async (t) => {
  const lab = await startLab(t, {
    switches: { s1: null },
    bridges: { b1: { protocol: 'rstp' } },
    routers: { r1: null },
    hosts: {
      h1: { ip: ['10.0.1.1', 'fd00::1'], gateway: '10.0.1.254' },
      h2: { ip: '10.0.2.1', gateway: '10.0.2.254' },
    },
    links: [
      { between: ['h1', 's1'], vlan: 10 },
      ['s1', 'b1'],
      { between: ['b1', 'r1'], vlan: 10, addresses: { r1: ['10.0.1.254/24', 'fd00::2'] } },
      { between: ['r1', 'h2'], addresses: { r1: '10.0.2.254/24' } },
    ],
  });
  await lab.switch('s1').ofctl('add-flow', 'dl_vlan=10,actions=flood');
  await t.resolves(lab.host('h1').reaches(lab.host('h2')));
  await t.resolves(lab.host('h1').reaches('fd00::2'));
});

t.test('the dummy datapath', needs('ovs'), async (t) => {
  const ovs = await startOvs(t);
  const controller = await listener(t);
  const s1 = await ovs.addSwitch('s1', { openflow: ['1.0'], controllers: [controller.target] });
  const s2 = await ovs.addSwitch('s2');
  t.equal((await controller.hello)[0], 1);
  await s1.link(4, s2, 4);
  await s1.ofctl('add-flow', 'in_port=1,actions=4');
  await s2.ofctl('add-flow', 'in_port=4,actions=2');
  const traces = await Promise.all([s1.trace('in_port=1'), s1.trace('in_port=2')]);
  t.match(traces, [/output:4/, /No match/]);
  await t.rejects(s1.trace('nonsense="}'), /ofproto\/trace/);

  const [near, far] = [await s1.plug(1), await s2.plug(2)];
  const frame = Buffer.alloc(60, 2);
  near.send(frame);
  t.same(await far.next(), frame);
  await s1.receive(1, frame);
  t.same(await far.next(), frame);

  t.same(await s2.flows(), ['in_port=4 actions=output:2']);
  await ovs.restartSwitches();
  t.same(await s2.flows(), []);
  await ovs.stop();
  t.ok(await eventually('the folder to go', () => !existsSync(ovs.dir)));
});

for (const version of [OF10, OF13]) {
  t.test(`a scripted controller, wire version ${version}`, needs('ovs'), async (t) => {
    const controller = await startController(t, version);
    const s1 = await (await startOvs(t)).addSwitch('s1', { dpid: 7, controllers: [controller.target] });
    const peer = await controller.switch(7);
    const sendTo = (port, priority) => flowMod({ priority, instructions: { apply: [output(port)] } });
    t.same(await peer.apply(...Array.from({ length: 2000 }, (_, n) => sendTo(Port.CONTROLLER, n))), []);
    t.match(await peer.apply(sendTo(Port.ANY - 15, 1)), [{ kind: 'badAction.badOutPort' }]);
    t.equal((await peer.flows()).length, 2000, 'the parts of a reply are joined');
    await s1.receive(3, Buffer.alloc(60, 2));
    t.equal((await peer.next('packetIn')).inPort, 3);
  });
}

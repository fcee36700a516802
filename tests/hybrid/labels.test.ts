import t from 'tap';
import { Pinger, wayOf } from '../../examples/hybrid/traffic.ts';
import { eventually, needs } from '../support/index.ts';
import { startBehindProxy } from './rig.ts';

const WAYS = { upper: ['s1:3', 's2'], lower: ['s1:4', 's3'] } as const;
const PAIR = { name: 'p', from: '10.0.0.1', to: '10.0.0.2' };

t.setTimeout(240_000);

t.test('labels on a diamond of OpenFlow 1.0 and 1.3 switches', needs('lab', 'arping'), async (t) => {
  const rig = await startBehindProxy(t, {
    switches: {
      s1: { openflow: '1.0' },
      s2: { openflow: '1.3' },
      s3: { openflow: '1.0' },
      s4: { openflow: '1.3' },
    },
    hosts: { h1: null, h2: null, h3: null },
    links: [
      ['h1', 's1:1'],
      ['h3', 's1:2'],
      ['h2', 's4:1'],
      ['s1:3', 's2:1'],
      ['s1:4', 's3:1'],
      ['s2:2', 's4:3'],
      ['s3:2', 's4:4'],
    ],
  });
  const { lab } = rig;
  const [h1, h2, h3] = ['h1', 'h2', 'h3'].map((name) => lab.host(name));
  const way = (from = h1!) => wayOf(lab, from, h2!, WAYS);
  const takes = (wanted: string, from = h1!) =>
    eventually(`traffic to take ${wanted}`, async () => (await way(from)) === wanted);
  const submit = (path: object) => rig.controller.paths.submit({ ...PAIR, ...path }, 'api', 30_000);
  const pathRules = async (name: string) =>
    (await rig.proxy.ofctl('hybrid', lab.switch(name).dpid, 'dump-flows'))
      .split('\n')
      .filter((flow) => /priority=(8|1\d|30)\b/.test(flow));

  await t.test('with no paths it is a network without loops', async (t) => {
    await eventually('the links', () => rig.controller.topology.edges.length === 4);
    await h1!.reaches(h2!);
    const topology = () => rig.controller.snapshot().topology;
    t.same(
      topology()
        .links.map(({ tree }) => tree)
        .sort(),
      [false, true, true, true],
    );
    const found = await eventually('h1', () => topology().hosts.find(({ ip }) => ip === h1!.ip));
    t.match(found, { node: lab.switch('s1').dpid, port: 1 });
    const answers = await h3!.run(['arping', '-b', '-c', '1', '-w', '5', '-I', 'eth0', h2!.ip]);
    t.match(answers, /Received 1 response/);
    await takes('upper');
  });

  await t.test('the core matches the label alone, and a switch-over is one flow-mod', async (t) => {
    await submit({ one_way: true, via: [3], backups: [[2]] });
    t.equal(await way(), 'lower');
    t.equal(await way(h3), 'upper', 'other traffic stays on the tree');
    t.match(await pathRules('s3'), [/priority=8,dl_dst=0e:[\da-f:]+ actions=output:2$/]);
    const before = rig.controller.rules.flowMods;
    rig.controller.paths.select('p', 1);
    await rig.becomes('p', 'active');
    t.equal(rig.controller.rules.flowMods - before, 1);
    t.equal(await way(), 'upper');
    rig.controller.paths.select('p', 0);
  });

  await t.test('routes change under load without a loss', async (t) => {
    const pinger = new Pinger(h1!, h2!);
    for (let change = 0; change < 20; change++) {
      await submit({ via: [2 + (change % 2)] });
      await pinger.answered();
    }
    t.match(await pinger.stop(), { lost: 0 });
  });

  await t.test('a refused change leaves the path as it was', async (t) => {
    await submit({ via: [3] });
    await t.rejects(submit({ via: [{ switch: 2, out: 9 }] }), /port 9 of switch 0+2 is down/);
    await t.rejects(
      submit({ name: 'twin', from: PAIR.to, to: PAIR.from }),
      /path p already carries these packets/,
    );
    t.equal(await way(), 'lower');
    t.same(
      rig.controller.paths.list().map(({ name }) => name),
      ['p'],
    );
  });

  await t.test('the narrower match wins', async (t) => {
    await submit({ name: 'pings', match: 'icmp', via: [2] });
    t.equal(await way(), 'upper');
    rig.controller.paths.remove('pings', 'api');
    await takes('lower');
  });

  await t.test('a pulled cable and a silent cut both move it to its backup, and back', async (t) => {
    await submit({ via: [{ switch: 3, in: 1, out: 2 }], backups: 1 });
    const link = lab.link('s3', 's4');
    for (const [fail, mend] of [
      ['down', 'up'],
      ['cut', 'mend'],
    ] as const) {
      await link[fail]();
      await rig.becomes('p', 'backup');
      t.equal(await way(), 'upper');
      await link[mend]();
      await rig.becomes('p', 'active');
      t.equal(await way(), 'lower');
    }
  });

  await t.test('steering by ARP needs no rewrite at the ingress', async (t) => {
    const { routes } = await submit({ via: [3], steer: 'arp' });
    t.match(await h1!.run(['ip', 'neigh', 'show', h2!.ip]), routes[0]!.magnets[0]);
    t.equal(await way(), 'lower');
    rig.controller.paths.remove('p', 'api');
    await eventually('the real address', async () =>
      (await h1!.run(['ip', 'neigh', 'show', h2!.ip])).includes(h2!.mac),
    );
    await eventually('the labels to drain', async () => (await pathRules('s3')).length === 0);
  });

  await t.test('shared labels carry traffic', async (t) => {
    for (const label of ['pair', 'tree']) {
      const routing = label === 'pair' ? { via: [3] } : {};
      const paths = await Promise.all([
        submit({ label, ...routing }),
        submit({ name: 'q', from: h3!.ip, label, ...routing }),
      ]);
      t.equal(paths[0].routes[0]!.labels[0], paths[1].routes[0]!.labels[0]);
      const expected = label === 'pair' ? 'lower' : 'upper';
      t.same([await way(), await way(h3)], [expected, expected]);
    }
    rig.controller.paths.remove('q', 'api');
  });

  await t.test('flows are spread over the routes', async (t) => {
    let port = 5000;
    for (const balance of ['round_robin', 'least_loaded', 'hash']) {
      await submit({ one_way: true, match: 'udp', via: [2], backups: [[3]], balance });
      const ports = Array.from({ length: 24 }, () => port++);
      const send = `const s = dgram.createSocket('udp4'); s.bind(4000); for (const p of [${ports}]) s.send('x', p, '${h2!.ip}', () => p === ${port - 1} && s.close())`;
      await h1!.run([process.execPath, '-e', send]);
      const flows = await eventually('the pins', () => {
        const counts = rig.controller.paths.status('p')!.routes.map((route) => route.flows);
        return counts[0]! + counts[1]! === 24 && counts;
      });
      if (balance === 'round_robin') t.same(flows, [12, 12]);
      else if (balance === 'hash') t.ok(Math.min(...flows) > 4, `hash: ${flows}`);
      const labels = rig.controller.paths.status('p')!.routes.map((route) => route.labels[0]!);
      await eventually('the pins on the switch', async () => {
        const pins = (await pathRules('s1')).filter((flow) => flow.includes('priority=30'));
        return labels.every((label, i) => pins.filter((pin) => pin.includes(label)).length === flows[i]);
      });
      rig.controller.paths.remove('p', 'api');
    }
  });

  await t.test('a path past the quota or the flowspace is refused with the reason', async (t) => {
    await eventually('old rules to drain', async () => (await pathRules('s3')).length === 0);
    const flows = rig.controller.rules.size(lab.switch('s1').dpid) + 1;
    rig.configure({ limits: { flows } });
    await t.rejects(submit({ via: [3] }), new RegExp(`quota of ${flows} flows on switch 0+1`));
    rig.configure({ flowspace: [{ deny: { tcp_dst: 22 } }, { allow: 'all' }] });
    await t.rejects(
      submit({ match: 'tcp,tp_dst=22' }),
      /tp_dst=22 on switch 0+1 is outside the flowspace of slice hybrid/,
    );
    rig.configure({});
  });

  await t.test('and so is one that only the proxy knows to be outside', async (t) => {
    const refused = (what: string, path: object, reason: RegExp) =>
      eventually(what, () =>
        submit(path).then(
          () => rig.controller.paths.remove('p', 'api'),
          (error) => reason.test(error.message) || Promise.reject(error),
        ),
      );
    rig.tellProxy({ flowspace: [{ deny: { tcp_dst: 22 } }, { allow: 'all' }] });
    t.ok(
      await refused(
        'the flowspace',
        { match: 'tcp,tp_dst=22' },
        /tp_dst=22 on switch 0+1 is outside the flowspace/,
      ),
    );
    rig.tellProxy({
      flowspace: [{ deny: { eth_dst: '0e:00:00:00:00:00/ff:00:00:00:00:00' } }, { allow: 'all' }],
    });
    t.ok(await refused('the labels', { match: 'udp' }, /flowspace of slice hybrid/));
    rig.tellProxy({});
    await eventually('the flowspace to return', () => submit({ via: [3] }));
    t.equal(await way(), 'lower');
  });

  await t.test('a restart picks the paths up, and sends no rule again', async (t) => {
    await submit({ via: [2], backups: [[3]] });
    rig.controller.paths.select('p', 1);
    await rig.becomes('p', 'active');
    await rig.restart();
    t.equal(await way(), 'lower');
    t.match(await rig.becomes('p', 'active'), { carrying: 1 });
    t.equal(rig.controller.rules.flowMods, 0);
  });
});

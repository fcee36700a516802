import { fileURLToPath } from 'node:url';
import { startOsKen, startTestController } from '@flowprism/lab';
import t from 'tap';
import * as scene from '../../examples/two-slices/scene.ts';
import { eventually, needs, startLab, startOvs, startProxy } from '../support/index.ts';

const here = (name) => fileURLToPath(new URL(name, import.meta.url));
const everything = [{ allow: 'all' }];
t.jobs = 2;

function during(t, starting) {
  t.teardown(() =>
    starting.then(
      ({ daemon }) => daemon.stop(),
      () => {},
    ),
  );
  return starting;
}

for (const [strategy, openflow] of [
  ['pipeline', '1.3'],
  ['flat', '1.3'],
  ['flat', '1.0'],
]) {
  const wanted = needs('lab', 'os-ken', 'testcontroller', 'iperf3', 'tcpdump', 'root');
  t.test(`os-ken and ovs-testcontroller share ${openflow} switches, ${strategy}`, wanted, async (t) => {
    const [red, blue] = await Promise.all([during(t, scene.startRed()), during(t, scene.startBlue())]);
    const proxy = await startProxy(t, { strategy, slices: scene.slicesFor({ red, blue }) });
    const switches = { s1: { openflow }, s2: { openflow } };
    const lab = await startLab(t, { ...scene.network, name: undefined, switches, controller: proxy.target });
    const [h1, h2, h3, h4] = ['h1', 'h2', 'h3', 'h4'].map((name) => lab.host(name));
    const captures = [h2, h4].map((host) =>
      host.spawn(['tcpdump', '-nl', '--immediate-mode', '-i', 'eth0', 'not tcp']),
    );
    for (const capture of captures) await capture.waitFor(/listening on/);

    await Promise.all([h1.reaches(h2), h3.reaches(h4)]);
    for (const rate of await Promise.all([scene.transfer(h1, h2), scene.transfer(h3, h4)]))
      t.ok(rate > 0, 'TCP');

    t.same(scene.addressesSeen(red), [h1.ip, h2.ip]);
    t.same(scene.addressesSeen(blue), [h3.ip, h4.ip]);
    t.notMatch(red.daemon.output, /error type/);
    t.notMatch(blue.daemon.output, /OFPT_ERROR/);
    for (const [index, [own, other]] of [
      [h1, h3],
      [h3, h1],
    ].entries()) {
      await captures[index].waitFor(new RegExp(own.ip));
      t.notMatch(captures[index].stdout, other.ip, `no frame of ${other.name} arrives`);
      const flows = await proxy.ofctl(['red', 'blue'][index], 2, 'dump-flows');
      t.match(flows, own.mac);
      t.notMatch(flows, other.mac);
    }
  });
}

/** Three switches in a triangle: 1:1-2:1, 2:2-3:2 and 1:3-3:3. */
async function triangle(t, target) {
  const ovs = await startOvs(t);
  const switches = [];
  for (const name of ['s1', 's2', 's3']) switches.push(await ovs.addSwitch(name));
  const [s1, s2, s3] = switches;
  await Promise.all([s1.link(1, s2, 1), s2.link(2, s3, 2), s1.link(3, s3, 3)]);
  for (const each of switches) await each.setControllers(target);
  return switches;
}

const discoverer = (t) => during(t, startOsKen('--observe-links', here('links.py'), scene.learningSwitch));
const linksOf = ({ daemon }) => [...new Set(daemon.output.match(/(?<=^link ).*/gm))].sort();
const onPorts = (...ports) => [{ switch: 'all', ports }];
const subnet = (prefix) => [{ allow: { nw_src: prefix, nw_dst: prefix } }];

for (const strategy of ['pipeline', 'flat']) {
  t.test(`os-ken discovers its slice's links alone, ${strategy}`, needs('ovs', 'os-ken'), async (t) => {
    const [red, blue] = await Promise.all([discoverer(t), discoverer(t)]);
    const proxy = await startProxy(t, {
      strategy,
      slices: {
        red: { controller: red.target, topology: onPorts(1, 2), flowspace: subnet('10.0.1.0/24') },
        blue: { controller: blue.target, topology: onPorts(2, 3), flowspace: subnet('10.0.2.0/24') },
      },
    });
    await triangle(t, proxy.target);
    await eventually('four links each', () => linksOf(red).length >= 4 && linksOf(blue).length >= 4);
    t.same(linksOf(red), ['1:1>2:1', '2:1>1:1', '2:2>3:2', '3:2>2:2']);
    t.same(linksOf(blue), ['1:3>3:3', '2:2>3:2', '3:2>2:2', '3:3>1:3']);
    t.notMatch(red.daemon.output + blue.daemon.output, /error type/);
  });

  t.test(`os-ken's spanning tree breaks a loop, ${strategy}`, needs('ovs', 'os-ken'), async (t) => {
    const controller = await during(t, startOsKen(here('spanning_tree.py')));
    const slice = { controller: controller.target, topology: onPorts(1, 2, 3), flowspace: everything };
    const proxy = await startProxy(t, { strategy, slices: { slice } });
    await triangle(t, proxy.target);
    const lastStates = () => {
      const changes = [...controller.daemon.output.matchAll(/^port (\S+) (\w+)$/gm)];
      return Object.fromEntries(changes.map(([, port, state]) => [port, state]));
    };
    const states = await eventually('every port to settle', () => {
      const settled = Object.entries(lastStates()).filter(([, state]) => state !== 'waits');
      return (
        settled.filter(([, state]) => state === 'forwards').length >= 8 && settled.length === 9 && settled
      );
    });
    t.same(
      states.filter(([, state]) => state === 'blocks'),
      [['3:2', 'blocks']],
    );
    t.notMatch(proxy.output, /refused/);
  });

  const wanted = needs('lab', 'os-ken', 'testcontroller');
  t.test(`a proxy slices a slice of a ${strategy} proxy`, wanted, async (t) => {
    const [red, blue, neighbour] = await Promise.all([
      discoverer(t),
      during(t, scene.startBlue()),
      discoverer(t),
    ]);
    const upper = await startProxy(t, { slices: scene.slicesFor({ red, blue }) });
    const lower = await startProxy(t, {
      strategy,
      slices: {
        research: { controller: upper.target, flowspace: subnet('10.0.0.0/16') },
        neighbour: { controller: neighbour.target, flowspace: subnet('10.1.0.0/16') },
      },
    });
    const lab = await startLab(t, { ...scene.network, name: undefined, controller: lower.target });
    await Promise.all([lab.host('h1').reaches(lab.host('h2')), lab.host('h3').reaches(lab.host('h4'))]);
    t.same([red, blue, neighbour].map(scene.addressesSeen), [
      ['10.0.1.1', '10.0.1.2'],
      ['10.0.2.1', '10.0.2.2'],
      [],
    ]);

    await eventually('the link', () => linksOf(red).length >= 2 && linksOf(neighbour).length >= 2);
    t.same([red, neighbour].map(linksOf), Array(2).fill(['1:3>2:3', '2:3>1:3']));
    t.notMatch(blue.daemon.output, /0x88cc/, 'no probe reaches the slice that sent none');
    t.notMatch(red.daemon.output, /error type/);
  });
}

t.test('a Mininet network attaches', needs('lab', 'root', 'mininet', 'testcontroller'), async (t) => {
  const controller = await during(t, startTestController());
  const proxy = await startProxy(t, {
    slices: { all: { controller: controller.target, flowspace: everything } },
  });
  // The lab lends Mininet a private Open vSwitch, and `inited` keeps it from tuning the machine's kernel.
  const lab = await startLab(t, { switches: { idle: { dpid: 99 } } });
  const python = 'import mininet.net, runpy; mininet.net.Mininet.inited = True; runpy.run_path(EXAMPLE)';
  const script = python.replace('EXAMPLE', JSON.stringify(here('../../examples/mininet/network.py')));
  const port = await lab.forward(lab.root, proxy.port);
  t.match(
    await lab.root.run(['/usr/bin/python3', '-c', script, String(port)]),
    /^All hosts reach each other/m,
  );
});

import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readFileSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { eventually, needs, startOvs, startProxy } from '../support/index.ts';

const SLICES = {
  lab: { priority: 1, flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3'] } }] },
  campus: { flowspace: [{ allow: 'all' }] },
};
const RULES = [
  'cookie=0x11,priority=7,tcp,actions=FLOOD',
  'cookie=0x12,priority=8,tcp,tp_dst=22,actions=drop',
  'cookie=0x13,priority=900,udp,actions=output:2',
];
const PACKETS = ['tcp,tp_dst=80', 'tcp,tp_dst=22', 'udp'].flatMap((kind) =>
  [1, 2].map((host) => `in_port=1,${kind},nw_src=10.0.0.${host}`),
);

const lines = (dump) =>
  dump
    .split('\n')
    .slice(1)
    .map((line) => line.replace(/duration=\S+|n_\w+=\d+,/g, '').trim())
    .sort();

for (const [strategy, openflow] of [
  ['pipeline', '1.3'],
  ['flat', '1.0'],
]) {
  t.test(`restarts on ${strategy}`, needs('ovs'), async (t) => {
    const proxy = await startProxy(t, { slices: SLICES, strategy });
    const ovs = await startOvs(t);
    const bridge = await ovs.addSwitch('s1', { dpid: 1, openflow: [openflow], ports: 3 });
    await bridge.setControllers(proxy.target);
    await bridge.ofctl('add-flow', 'priority=65000,cookie=0xf0,dl_type=0x1234,actions=drop');
    const journal = join(proxy.stateDir, 'journal', '0000000000000001.journal');
    const table = async () => lines(await proxy.ofctl('lab', 1, 'dump-flows'));
    const fates = async () => {
      const traces = [];
      for (const packet of PACKETS) traces.push(await bridge.trace(packet));
      return traces.map((trace) =>
        /Datapath actions: (.*)/
          .exec(trace)[1]
          .replace(/userspace\(.*/, 'drop')
          .split(',')
          .sort()
          .join(),
      );
    };
    const restart = async (meanwhile, signal) => {
      const code = await proxy.kill(signal);
      await meanwhile?.();
      await proxy.start();
      await bridge.reconnect();
      await proxy.serving('lab', 1);
      return code;
    };
    for (const rule of RULES) await proxy.ofctl('lab', 1, 'add-flow', rule);
    const [written, forwarding] = [await table(), await fates()];
    t.equal(new Set(forwarding).size, 3);

    const code = await restart(async () => {
      t.same(await fates(), forwarding, 'SIGTERM leaves the data plane running');
      t.notOk(existsSync(proxy.mgmtSocket('lab', 1)));
      await bridge.ofctl('add-flow', 'priority=65000,cookie=0xf0,dl_type=0x1234,actions=drop');
    }, 'SIGTERM');
    t.equal(code, 0);
    t.same(await table(), written);
    t.notMatch((await bridge.flows()).join(), /0x1234/, 'a flow that the proxy did not install is removed');
    await proxy.logged(/removing flows that the proxy did not install/);

    const installed = Date.now();
    await restart(() => appendFileSync(journal, Buffer.from('000001ff12', 'hex')));
    await proxy.logged(/the journal is torn at byte/);
    t.same(await table(), written, 'all before the tear is kept');
    const elapsed = (Date.now() - installed) / 1000;
    const ages = [...(await bridge.ofctl('dump-flows')).matchAll(/duration=([\d.]+)s/g)].map(([, age]) =>
      Number(age),
    );
    t.ok(Math.min(...ages) >= elapsed - 0.01, 'no entry was installed again');

    await restart(() => rmSync(proxy.stateDir, { recursive: true }));
    await proxy.logged(/the journal is missing or incomplete/);
    t.same(await fates(), forwarding, 'with no state at all, forwarding goes on');
    if (strategy === 'pipeline') t.same(await table(), written);
    else
      t.equal(await proxy.metric('flowprism_slice_rules', { slice: 'lab' }), 6, 'each piece is now a rule');

    await bridge.ofctl('del-flows');
    await eventually(
      'the books to follow the switch',
      async () => (await proxy.metric('flowprism_slice_flows', { slice: 'lab' })) === 0,
    );
    await eventually("the proxy's own entries to be back", async () =>
      /0x88cc/.test((await bridge.flows()).join()),
    );
    t.notMatch(proxy.output, /internal error/);
  });
}

t.test('a state folder in trouble', needs('ovs'), async (t) => {
  const proxy = await startProxy(t, {
    slices: SLICES,
    config: { switches: [{ switch: 'all', foreign_flows: 'keep' }] },
  });
  const serve = ['serve', '--slices', proxy.slicesDir, '--listen', '127.0.0.1:0', '--admin', '127.0.0.1:0'];
  t.match(await proxy.cli(...serve, '--state', proxy.stateDir), {
    code: 1,
    stderr: /another flowprism is using the state folder/,
  });

  const newer = join(proxy.dir, 'n'.repeat(120));
  mkdirSync(newer);
  writeFileSync(join(newer, 'state.json'), '{"version": 2}');
  t.match(await proxy.cli(...serve, '--state', newer), { code: 1, stderr: /written by a newer flowprism/ });
  t.equal(readFileSync(join(newer, 'state.json'), 'utf8'), '{"version": 2}');

  const journal = join(proxy.stateDir, 'journal', '0000000000000001.journal');
  symlinkSync('/dev/full', `${journal}.new`);
  const ovs = await startOvs(t);
  const bridge = await ovs.addSwitch('s1', {
    dpid: 1,
    openflow: ['1.3'],
    ports: 3,
    controllers: [proxy.target],
  });
  await proxy.ofctl('lab', 1, 'add-flow', RULES[0]);
  t.match(await proxy.logged(/cannot write the journal/), { cause: /no space left/ });
  t.match(await proxy.ofctl('lab', 1, 'dump-flows'), /cookie=0x11/, 'a full disk stops nothing');
  await proxy.logged(/the journal is being written again/);
  t.equal(await proxy.metric('flowprism_state_writable'), 1);

  await proxy.kill();
  await bridge.ofctl('add-flow', 'table=9,cookie=0xf0,actions=drop');
  truncateSync(journal, statSync(journal).size - 1);
  writeFileSync(join(proxy.stateDir, 'state.json'), '{"vers');
  await proxy.start();
  await bridge.reconnect();
  await proxy.logged(/the file is damaged/);
  t.match(await proxy.ofctl('lab', 1, 'dump-flows'), /cookie=0x11/);
  t.match((await bridge.flows()).join(), /table=9/, 'foreign_flows: keep');
});

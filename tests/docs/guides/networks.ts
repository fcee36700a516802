/* The pages whose commands need hosts, legacy switches or routers. */
import { type Guide, READY, type Reader } from '../reader.ts';

/** Two hosts on two switches, under a hybrid slice that has finished its discovery. */
async function hybridNetwork(reader: Reader, slice: string): Promise<void> {
  const { terminal } = reader;
  await terminal.write('network/hybrid.yaml', slice);
  await reader.serve('flowprism serve --slices network');
  await terminal.write(
    'lab.yaml',
    'switches: { s1: , s2: }\nhosts: { h1: , h2: }\nlinks: [[h1, s1], [s1, s2], [s2, h2]]',
  );
  await terminal.must('flowprism lab up lab.yaml --detach');
  await terminal.until('flowprism lab exec h1 ping -c 1 -W 1 10.0.0.2', /1 received/);
  await terminal.until('flowprism paths topology --json', /"ready": true/);
}

export const lab: Guide = {
  start: 'built',
  needs: ['os-ken', 'testcontroller'],
  async read(reader, t) {
    await reader.follow('lab up', { 'flowprism serve': READY, 'lab up': /h1 +10\.0\.1\.1/ });
    await reader.watch('flowprism usage', /(127\.0\.0\.1:670[12][^]*){4}/);
    await reader.follow('lab down', { ping: /[1-3] received/, 'dump-flows': /actions=.*output:/ });
    t.match(await reader.terminal.must('flowprism lab status'), /No lab of yours is up/);

    await reader.terminal.write('campus.yaml', reader.example('name: campus'));
    t.match(await reader.terminal.must('flowprism lab up campus.yaml --dry-run'), /h3 +10\.0\.1\.3/);
    await reader.finish();
    await reader.inline('kill $(jobs -p)');
    await reader.terminal.until('jobs -r | wc -l', /^0/);
  },
};

export const researchers: Guide = {
  start: 'built',
  needs: ['testcontroller'],
  async read(reader) {
    await reader.follow('npm start', { 'npm start': { stays: true, prints: READY } });
    await reader.follow('tokens create');
    await reader.follow('whoami', { whoami: /owner of bob\n.*127\.0\.0\.1/, 'slices show': /tcp_port: 80/ });
    await reader.follow('ovs-testcontroller');
    await reader.watch('flowprism usage', /(127\.0\.0\.1:6701[^]*){2}/);
    await reader.inline('flowprism switches --ports', /s1-eth1[^]*s2-eth1/);
    await reader.terminal.until('flowprism flows', /CONTROLLER/);
    const typed = await reader.follow('flowprism watch', {
      '--installed': /installed as/,
      'flowprism watch': { stays: true, prints: /bob/ },
    });
    await reader.follow('add-flow', { 'add-flow': { exit: 1, prints: /OFPFMFC_EPERM/ } });
    await reader.terminal.printed(typed.at(-1)!, /refused: udp,tp_dst=53/);
    await reader.interrupt(typed.at(-1)!);
    await reader.follow('flowprism events');
    await reader.inline('flowprism who-owns', /bob +has no rule/);
    await reader.inline('flowprism opt-ins');
    await reader.finish();
    await reader.inline('flowprism lab down');
  },
};

export const hybrid: Guide = {
  needs: ['testcontroller'],
  async read(reader) {
    await reader.inline('npm run demo -- hybrid', /the path is back[^]*the guest slice pinged/);

    const slice = reader.example('controller: hybrid');
    await hybridNetwork(reader, slice);
    await reader.terminal.until('flowprism paths', /10\.0\.0\.1-10\.0\.0\.2.*active/);
    await reader.inline('flowprism paths topology', /10\.0\.0\.2/);
    await reader.inline('flowprism paths bindings');

    await reader.terminal.write('apart/net.yaml', slice.replace('hybrid', 'tcp:127.0.0.1:6701'));
    const values = { SLICE: 'net', DIR: 'apart' };
    await reader.inline('flowprism hybrid SLICE', { stays: true, prints: /6701/ }, values);
  },
};

export const qos: Guide = {
  async read(reader, t) {
    await hybridNetwork(reader, reader.example('qos:'));
    await reader.terminal.until('flowprism qos links', /ms/);
    await reader.follow('qos flows', {
      'qos flows': /backup/,
      'qos slas': /voice[^]*backup/,
      'qos set': /video/,
    });
    t.notMatch(
      await reader.terminal.must('cat network/hybrid.yaml'),
      /video/,
      'the SLA has left the file again',
    );
  },
};

export const planner: Guide = {
  async read(reader, t) {
    const { terminal } = reader;
    // Two loops that meet at core1.
    const links = ['core1,core2', 'core2,a', 'a,core1', 'core1,b', 'b,c', 'c,core1'];
    const nodes = [...new Set(links.join().split(','))].map((id) => `<node id="${id}"/>`);
    const edges = links.map((link) => `<edge source="${link.replace(',', '" target="')}"/>`);
    await terminal.write(
      'campus.graphml',
      `<graphml><graph>${[...nodes, ...edges].join('')}</graph></graphml>`,
    );
    await terminal.write('links.csv', links.join('\n'));
    await hybridNetwork(reader, 'controller: hybrid\nflowspace: [allow: all]');
    await reader.follow('flowprism plan', {
      'plan campus.graphml': /core1/,
      '--budget 20%': /core1/,
      '--json': /"upgrade": \[/,
      '--discovered': /2 switches/,
    });
    for (const file of ['curves.svg', 'campus.svg'])
      t.match(await terminal.must(`cat ${file}`), /<svg/, file);
  },
};

const ROUTED = `
routers:
  r1: { ospf: true }
hosts:
  h1: { ip: 10.0.1.10/24, gateway: 10.0.1.1 }
  h3: { ip: 10.0.3.10/24, gateway: 10.0.3.1 }
  proxy: 192.0.2.1/24
links:
  - { between: [h1, r1], addresses: { r1: 10.0.1.1/24 } }
  - { between: [h3, r1], addresses: { r1: 10.0.3.1/24 } }
  - { between: [proxy, r1], addresses: { r1: 192.0.2.2/24 } }`;

export const routers: Guide = {
  needs: ['frr', 'pmacct', 'nftables', 'iperf3', 'traceroute', 'curl'],
  async read(reader, t) {
    await reader.inline('sudo npm run demo -- routers', /h1 r1 r4 r3 r2 h2[^]*\n0 arrived/);

    await reader.terminal.write('lab.yaml', ROUTED);
    await reader.terminal.must('flowprism lab up lab.yaml --detach');
    const outside = reader.terminal;
    const on = (node: string) => reader.machine.terminal('flowprism', 'lab', 'exec', node);
    const [proxy, r1, h1] = [on('proxy'), on('r1'), on('h1')];

    reader.terminal = proxy;
    await reader.follow('flowprism serve', { serve: READY });
    reader.terminal = r1;
    await reader.follow('router-agent', { 'router-agent': { stays: true, prints: /02465082f3e9c695/ } });
    reader.terminal = proxy;
    await reader.watch('flowprism routes routers', /r1[^]*10\.0\.3\.1/);
    await reader.follow('routes path', { 'routes path': /delivered/ });
    await proxy.until('curl -s http://127.0.0.1:9653/metrics', /^flowprism_router_fpm_connected.* 1$/m);

    reader.terminal = r1;
    await reader.follow('uacctd', { 'uacctd -f': { stays: true, prints: /connected Netlink NFLOG/ } });
    const pings = await h1.type('ping -q -i 0.005 -w 90 10.0.3.10', true);
    await proxy.until('flowprism routes flows --window 1', /10\.0\.1\.10.*10\.0\.3\.10/);
    await h1.interrupt(pings);

    // Nothing listens on h3, so a packet that arrives is answered with a reset.
    const knock = async (port: number, seconds: number) =>
      (await h1.type(`timeout ${seconds} bash -c '</dev/tcp/10.0.3.10/${port}'`)).output;
    t.match(await knock(23, 30), /refused/, 'telnet passes the router');
    reader.terminal = proxy;
    await reader.follow('add-flow');
    t.equal(await knock(23, 1), '', 'and then it is dropped');
    t.match(await knock(22, 30), /refused/, 'while other packets pass');
    reader.terminal = outside;
    await reader.inline('flowprism lab exec r1 vtysh', /FRRouting/);
  },
};

/* The agent alone, on a router without FRR, over a direct TLS connection. */
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createServer } from 'node:tls';
import * as hybrid from '@flowprism/hybrid';
import { Peer, run, startAgent } from '@flowprism/lab';
import { FlowCommand, flowMod } from '@flowprism/openflow';
import { parseMatch } from '@flowprism/policy';
import t from 'tap';
import { fpmFrame, headerOf, routeMessage, sflowDatagram } from '../../packages/hybrid/test/routers/wire.ts';
import { eventually, FLOWPRISM, needs, startLab } from '../support/index.ts';

const { decodeRouterMessage, encodeRouterMessage, formatAddress, parseAddress, parsePrefix } = hybrid;

t.test('the agent on a kernel router', needs('lab', 'root', 'nftables', 'openssl'), async (t) => {
  const lab = await startLab(t, {
    routers: { r1: null },
    hosts: {
      h1: { ip: ['10.0.1.10/24', 'fd00:1::10/64'], gateway: '10.0.1.1' },
      h2: { ip: ['10.0.2.10/24', 'fd00:2::10/64'], gateway: '10.0.2.1' },
    },
    links: [1, 2].map((n) => ({
      between: [`h${n}`, `r1:${n}`],
      addresses: { r1: [`10.0.${n}.1/24`, `fd00:${n}::1/64`] },
    })),
  });
  const [r1, h1] = [lab.host('r1'), lab.host('h1')];
  const ip = (line) => r1.run(['ip', ...line.split(' ')]);
  const [cert, key] = [join(lab.dir, 'cert.pem'), join(lab.dir, 'key.pem')];
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=proxy';
  await run(['openssl', ...request.split(' '), '-keyout', key, '-out', cert]);

  const links = [];
  const credentials = {
    cert: readFileSync(cert),
    key: readFileSync(key),
    ca: readFileSync(cert),
    requestCert: true,
  };
  const server = createServer(credentials, async (socket) => {
    const peer = await Peer.greet(socket, 4);
    const link = { peer, table: new hybrid.RouterTable(), samples: [], sizes: [] };
    peer.on('message', (message) => {
      const read = message.type === 'experimenter' && decodeRouterMessage(message);
      if (read.type === 'samples') link.samples.push(...read.samples);
      if (read.type !== 'status') return;
      link.sizes.push(message.data.length);
      for (const change of read.changes) link.table.apply(change);
    });
    peer.send(
      encodeRouterMessage({ type: 'subscribe', routes: true, resend: false, selectors: [{ toPort: 53 }] }),
    );
    links.push(link);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  const connected = () =>
    eventually('the whole table', () => links.find(({ peer, table }) => !peer.closed && table.synced));

  await r1.batch(
    'ip',
    Array.from({ length: 200 }, (_, n) => `route add 172.16.${n}.0/24 via 10.0.2.10`),
  );
  await ip('route add 10.66.0.0/16 via 10.0.2.10 proto 213');
  const launch = {
    program: FLOWPRISM,
    proxy: `ssl:127.0.0.1:${server.address().port}`,
    args: ['--ca', cert, '--cert', cert, '--key', key, '--server-name', 'proxy', '--fpm'],
  };
  const agent = await startAgent(lab, 'r1', launch);
  let link = await connected();
  const via = (prefix) =>
    link.table.routes
      .get(parsePrefix(prefix))
      ?.nextHops.map((hop) => formatAddress(hop.gateway))
      .join();
  const shows = (prefix, gateways) => eventually(`${prefix} via ${gateways}`, () => via(prefix) === gateways);
  const outcome = async (message) => {
    const reply = await link.peer.request(message);
    return reply.kind ?? decodeRouterMessage(reply).type;
  };
  const routeMod = (prefix, gateways, distance = 10) => {
    const nextHops = gateways.map((gateway) => ({ port: 0, gateway: parseAddress(gateway) }));
    return encodeRouterMessage({
      type: 'routeMod',
      command: 'add',
      prefix: parsePrefix(prefix),
      distance,
      nextHops,
    });
  };
  const leftovers = async () =>
    (await ip('route show table all proto 213')) + (await r1.run(['nft', 'list', 'tables']));

  await t.test('it sends all, then the changes', async (t) => {
    t.equal(via('172.16.199.0/24'), '10.0.2.10');
    t.equal(via('10.66.0.0/16'), undefined, 'what an earlier run left is gone');
    t.ok(Math.max(...link.sizes) <= 1300 && link.sizes[0] > 1200, 'in full buffers');
    await ip('route add fd00:9::/64 nexthop via fd00:1::10 nexthop via fd00:2::10');
    await shows('fd00:9::/64', 'fd00:1::10,fd00:2::10');
    await ip('route add 10.9.0.0/16 via 10.0.1.10 metric 9');
    await ip('route add 10.9.0.0/16 via 10.0.2.10 metric 5');
    await shows('10.9.0.0/16', '10.0.2.10');
    await lab.link('r1', 'h2').down();
    await shows('10.9.0.0/16', '10.0.1.10');
    await lab.link('r1', 'h2').up();
    await lab.host('h2').run(['ip', 'route', 'replace', 'default', 'via', 'fd00:2::1']);
    await eventually('the link', () => [...link.table.interfaces.values()].every(({ up }) => up));
  });

  await t.test('a second agent, or a wrong command line, does not start', async (t) => {
    const second = await r1.attempt([
      ...FLOWPRISM,
      'router-agent',
      '--name',
      'r1',
      '--proxy',
      'tcp:127.0.0.1:1',
    ]);
    t.match(second, { code: 1, stderr: /another router-agent runs/ });
    const slip = await r1.attempt([...FLOWPRISM, 'router-agent', '--name', 'r1', '--proxy', 'nowhere']);
    t.match(slip, { code: 2, stderr: /write tcp:HOST:PORT/ });
  });

  await t.test('a malformed FPM frame ends that stream, and the view returns to the truth', async (t) => {
    const zebra = r1.spawn(['bash', '-c', 'exec cat >/dev/tcp/127.0.0.1/2620']);
    zebra.child.stdin.write(fpmFrame(routeMessage('10.44.0.0/16', [[2, '10.0.1.44']])));
    await shows('10.44.0.0/16', '10.0.1.44');
    t.equal(link.table.info.source, 'fpm');
    zebra.child.stdin.write(Buffer.from('010100090102030405', 'hex'));
    await shows('10.44.0.0/16', undefined);
    await shows('10.9.0.0/16', '10.0.1.10');
    t.match(link.table.info, { source: 'kernel', malformedFpm: 1 });
    await zebra.stop();
  });

  await t.test('only subscribed samples are forwarded, and malformed ones are counted', async (t) => {
    const datagrams = [80, 53].map((port) => sflowDatagram(headerOf(`udp,nw_dst=10.0.2.10,tp_dst=${port}`)));
    for (const datagram of [datagrams[0].subarray(0, 60), ...datagrams]) {
      await r1.run(['bash', '-c', 'base64 -d >/dev/udp/127.0.0.1/6343'], {
        input: datagram.toString('base64'),
      });
    }
    await eventually('a sample', () => link.samples.length > 0 && link.table.info.malformedSflow === 1);
    t.same(
      link.samples.map((sample) => hybrid.flowOf(hybrid.sampleKey(sample)).toPort),
      [53],
    );
  });

  await t.test('each request is confirmed or refused', async (t) => {
    const mods = [
      routeMod('10.7.0.0/16', ['10.0.1.10', '10.0.2.10']),
      routeMod('10.8.0.0/16', ['10.5.5.5']),
      routeMod('10.8.0.0/16', ['10.0.1.1']),
      routeMod('10.6.0.0/16', ['10.0.1.10'], 1),
      routeMod('10.7.0.0/16', ['10.0.2.10'], 20),
      routeMod('fd00:7::/64', []),
      { ...routeMod('10.8.0.0/16', []), data: Buffer.from('; reboot') },
      { type: 'getConfigRequest' },
    ];
    await ip(`route add 10.6.0.0/16 via 10.0.2.10 metric ${2 ** 24 + 1}`);
    t.equal(
      (await Promise.all(mods.map(outcome))).join(),
      'done,badAction.badOutPort,badAction.badOutPort,flowModFailed.overlap,done,done,badRequest.badLen,badRequest.badType',
    );
    t.match(await ip('route show proto 213'), /^10.7.0.0\/16 via 10.0.2.10 dev eth2 metric 335544340 \n$/);
  });

  await t.test('ACLs match real packets, on every kind of field', async (t) => {
    const port = [...link.table.interfaces.values()].find(({ name }) => name === 'eth1').port;
    const passes = async (to) => (await h1.ping(to, { waitMs: 200 })).received === 1;
    const rule = (text, fields = {}) =>
      flowMod({ match: parseMatch(text).cubes[0].with('in_port', port), ...fields });
    const misses = [
      'tcp,tp_dst=0x100/0xff00',
      'udp6,tp_src=7',
      'sctp,tp_dst=7',
      'icmp,icmp_type=8,icmp_code=1',
      'ip,ip_ecn=1',
      'ipv6,ip_dscp=9',
      'dl_dst=04:00:00:00:00:00/ff:00:00:00:00:00',
      'ip,nw_src=10.0.0.11/255.0.0.255',
    ];
    t.same(await link.peer.apply(...misses.map((text) => rule(text))), []);
    for (const [text, to] of [
      [`icmp,dl_src=${h1.mac},nw_dst=10.0.2.0/24`, '10.0.2.10'],
      ['icmp6,ipv6_src=fd00:1::/64,icmpv6_type=128', 'fd00:2::10'],
    ]) {
      await h1.reaches(to);
      t.equal(await outcome(rule(text, { cookie: 1n })), 'done');
      t.notOk(await passes(to), text);
      t.same(
        (await link.peer.flows()).filter(({ packets }) => packets > 0n).map(({ cookie }) => cookie),
        [1n],
      );
      t.equal(await outcome(rule(text, { command: FlowCommand.DELETE_STRICT })), 'done');
    }
    await outcome(rule('icmp', { instructions: hybrid.instructionsOf({ kind: 'permit', dscp: 46 }) }));
    await lab
      .host('h2')
      .run(['nft', 'table inet t { chain c { type filter hook input priority 0; ip dscp != ef drop; }; }']);
    await t.resolves(h1.reaches('10.0.2.10'), 'the mark reaches the host');
  });

  await t.test('all is withdrawn when the connection ends, and when the agent is killed', async (t) => {
    t.match(await leftovers(), /10.7.0.0.*fd00:7::.*inet flowprism/s);
    link.peer.close();
    await eventually('the end', () => link.peer.closed);
    link = await connected();
    t.equal(await leftovers(), '');
    t.same(
      [await outcome(routeMod('10.7.0.0/16', ['10.0.2.10'])), await outcome(flowMod())],
      ['done', 'done'],
    );
    await agent.stop('SIGKILL');
    await eventually('the withdrawal', async () => (await leftovers()) === '');
    await eventually(
      'its helpers to end',
      async () => (await lab.root.run(['ip', 'netns', 'pids', 'r1'])) === '',
    );
  });
});

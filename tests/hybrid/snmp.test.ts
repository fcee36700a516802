import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Daemon, freePort, run, Scratch } from '@flowprism/lab';
import type { Lab } from '@flowprism/lab';
import { readLegacy } from '../../packages/hybrid/src/config/legacy-settings.ts';
import { LegacyKnowledge } from '../../packages/hybrid/src/discovery/legacy.ts';
import { isUnnamedBridge } from '../../packages/hybrid/src/discovery/topology.ts';
import { eventually, needs } from '../support/index.ts';
import { startHybrid } from './rig.ts';

const PORT_IF_INDEX = '.1.3.6.1.2.1.17.1.4.1.2';
const PORT_OF_H1 = '.1.3.6.1.2.1.17.4.3.1.2.2.0.0.0.0.1';

/** Net-SNMP's daemon on loopback. */
async function startDaemon(dir: string, bridge: string, more: string) {
  const port = await freePort();
  const socket = join(dir, `${bridge}.agentx`);
  const config = join(dir, `${bridge}.conf`);
  writeFileSync(config, `rwcommunity lab 127.0.0.1\nmaster agentx\nagentXSocket ${socket}\n${more}`);
  const env = {
    MIBS: '',
    SNMP_PERSISTENT_DIR: join(dir, `${bridge}.snmp`),
    SNMPCONFPATH: join(dir, `${bridge}.snmp`),
  };
  const daemon = new Daemon(
    ['snmpd', '-f', '-Lo', '-C', '-c', config, '-I', '-smux', `udp:127.0.0.1:${port}`],
    { env },
  );
  await daemon.waitFor(/NET-SNMP version/);
  return { port, socket, env, daemon };
}

/** The same, with its BRIDGE-MIB subagent beside the bridge. */
async function startAgent(lab: Lab, bridge: string, more = '') {
  const { port, socket, env, daemon } = await startDaemon(lab.dir, bridge, more);
  writeFileSync(join(env.SNMPCONFPATH, 'dot1qbridge.conf'), `agentXSocket ${socket}\n`);
  // It numbers the ports in the order of a Perl hash, which must not change while it runs.
  const order = { PERL_HASH_SEED: '1', PERL_PERTURB_KEYS: '0' };
  const subagent = lab.node(bridge).spawn(['snmp-bridge-mib', 'br0'], { env: { ...env, ...order } });
  await subagent.waitFor(/AgentX subagent connected/);
  const ask = (tool: string, ...words: string[]) =>
    run([tool, '-v2c', '-c', 'lab', '-Oqn', `127.0.0.1:${port}`, ...words], { env });
  return { port, daemon, ask };
}

t.setTimeout(240_000);

t.test(
  'the inside of a region comes from BRIDGE-MIB',
  needs('lab', 'snmpd', 'snmp', 'snmp-perl'),
  async (t) => {
    const rig = await startHybrid(t, {
      switches: { s1: null },
      bridges: { b1: { priority: 4096 }, b2: { priority: 8192 }, b3: null },
      hosts: { h1: null, h2: null },
      links: [
        ['h1', 'b2'],
        ['h2', 'b3'],
        ['b1', 'b2'],
        ['b1', 'b3'],
        ['b2', 'b3'],
        ['s1:1', 'b1'],
        ['s1:2', 'b3'],
      ],
    });
    const { lab } = rig;
    await lab.converged();
    await lab.host('h1').reaches(lab.host('h2'));
    const names = ['b1', 'b2', 'b3'];
    // The subagent leaves hosts out of dot1dTpFdbPort, so the daemon is given the row for h1.
    const row = `override -rw ${PORT_OF_H1} integer 0\n`;
    const agents = await Promise.all(names.map((name) => startAgent(lab, name, name === 'b2' ? row : '')));
    t.teardown(() => Promise.all(agents.map(({ daemon }) => daemon.stop())));
    const index = (await lab.node('b2').run(['cat', '/sys/class/net/b2-eth1/ifindex'])).trim();
    const port = await eventually(
      "h1's port",
      async () =>
        new RegExp(`\\.(\\d+) ${index}$`, 'm').exec(await agents[1]!.ask('snmpwalk', PORT_IF_INDEX))?.[1],
    );
    await agents[1]!.ask('snmpset', PORT_OF_H1, 'i', port);
    const switches = names.map((name, i) => ({
      name,
      snmp: { host: '127.0.0.1', port: agents[i]!.port, community: 'lab' },
    }));
    rig.configure({ hybrid: { topology: { switches } } });

    const inside = await eventually('the links', () => {
      const { links, problems } = rig.controller.snapshot().topology;
      const found = links.filter(({ fromPort, to }) => fromPort === undefined && !to.startsWith('region'));
      // b2 and b3 report all three links. b1 goes by its address until its own agent has answered.
      if (found.length !== 3 || found.some(({ to }) => isUnnamedBridge(to)))
        throw new Error(JSON.stringify([links, problems]));
      return found.map(({ from, to, usable }) => `${from}-${to} ${usable}`).sort();
    });
    t.same(inside, ['b2-b1 true', 'b3-b1 true', 'b3-b2 false']);
    const submit = (via: unknown[]) =>
      rig.controller.paths.submit({ from: '10.0.0.1', to: '10.0.0.2', via: via as string[] }, 'api', 30_000);
    await t.rejects(submit(['b2', 'b3']), /link b3 – b2 cannot be used: spanning tree blocks it/);
    t.same((await submit([1])).routes[0]!.through, ['b2', 'b1', lab.switch('s1').dpid, 'b3']);

    await agents[0]!.daemon.stop();
    rig.configure({ hybrid: { topology: { switches } } });
    t.match(
      await eventually('a problem', () => rig.controller.problems[0]),
      /BRIDGE-MIB of b1 cannot be read/,
    );
  },
);

t.test('agents with no spanning tree, only Q-BRIDGE-MIB, or little time', needs('snmpd'), async (t) => {
  const scratch = new Scratch();
  const ZEROS = '0'.repeat(16);
  const id = (n: number) => `800002b00000000${n}`;
  /** Bridge `n`, with the designated bridge of each port, and the port on which each host was learnt. */
  const start = (n: number, designated: string[], learnt: Record<number, number>) => {
    const rows = [
      `1.1.0 octet_str 0x${id(n).slice(4)}`,
      ...designated.flatMap((bridge, i) => [
        `2.15.1.3.${i + 1} integer 5`,
        `2.15.1.8.${i + 1} octet_str 0x${bridge}`,
        `2.15.1.9.${i + 1} octet_str 0x800${i + 1}`,
      ]),
      ...Object.entries(learnt).map(([host, port]) => `7.1.2.2.1.2.10.2.0.0.0.0.${host} integer ${port}`),
    ];
    return startDaemon(
      scratch.path,
      `b${n}`,
      rows.map((row) => `override .1.3.6.1.2.1.17.${row}\n`).join(''),
    );
  };
  const agents = await Promise.all([
    start(1, [id(1), ZEROS], { 1: 2, 2: 1 }),
    start(2, [id(1), ZEROS], { 1: 1, 2: 2 }),
  ]);

  // b2 answers its first request of each reading only after both tries have timed out once.
  const relay = createSocket('udp4');
  const readers = new Set<number>();
  let reader = 0;
  relay.on('message', (datagram, { port }) => {
    if (port === agents[1].port) return relay.send(datagram, reader, '127.0.0.1');
    reader = port;
    const pass = () => {
      readers.add(port);
      relay.send(datagram, agents[1].port, '127.0.0.1');
    };
    if (readers.has(port)) pass();
    else timers.push(setTimeout(pass, 4200));
  });
  const timers: NodeJS.Timeout[] = [];
  await once(relay.bind(0, '127.0.0.1'), 'listening');

  const legacy = new LegacyKnowledge({ warn() {} }, () => {});
  t.teardown(async () => {
    legacy.close();
    timers.forEach(clearTimeout);
    relay.close();
    await Promise.all(agents.map(({ daemon }) => daemon.stop()));
    scratch.remove();
  });
  const switches = [agents[0].port, relay.address().port].map((port, i) => ({
    name: `b${i + 1}`,
    snmp: { host: '127.0.0.1', port, community: 'lab' },
  }));
  legacy.configure(readLegacy({ switches }, (_path, message) => t.fail(message)));
  const places = () => [1, 2].map((n) => legacy.switchesOf({ ip: n, vlan: 0, mac: 0x020000000000 + n }));

  await eventually('the quick agent', () => legacy.map.names.size > 0);
  t.same(places(), [[], []], "b1's link to b2 is not taken for a host port");
  await eventually('the slow agent', () => legacy.map.names.size === 2);
  t.same(legacy.map.links, [{ a: 'b2', b: 'b1', blocked: false }], 'zeros are no bridge');
  t.same(places(), [['b1'], ['b2']]);
  t.same(legacy.problems, []);
});

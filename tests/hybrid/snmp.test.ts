import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Daemon, freePort, run } from '@flowprism/lab';
import type { Lab } from '@flowprism/lab';
import { eventually, needs } from '../support/index.ts';
import { startHybrid } from './rig.ts';

const PORT_IF_INDEX = '.1.3.6.1.2.1.17.1.4.1.2';
const PORT_OF_H1 = '.1.3.6.1.2.1.17.4.3.1.2.2.0.0.0.0.1';

/** Net-SNMP's daemon on loopback, with its BRIDGE-MIB subagent beside the bridge. */
async function startAgent(lab: Lab, bridge: string, more = '') {
  const port = await freePort();
  const socket = join(lab.dir, `${bridge}.agentx`);
  const config = join(lab.dir, `${bridge}.conf`);
  writeFileSync(config, `rwcommunity lab 127.0.0.1\nmaster agentx\nagentXSocket ${socket}\n${more}`);
  const env = {
    MIBS: '',
    SNMP_PERSISTENT_DIR: join(lab.dir, `${bridge}.snmp`),
    SNMPCONFPATH: join(lab.dir, `${bridge}.snmp`),
  };
  const daemon = new Daemon(
    ['snmpd', '-f', '-Lo', '-C', '-c', config, '-I', '-smux', `udp:127.0.0.1:${port}`],
    { env },
  );
  await daemon.waitFor(/NET-SNMP version/);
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
      if (found.length !== 3) throw new Error(JSON.stringify([links, problems]));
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

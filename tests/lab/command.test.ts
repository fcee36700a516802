import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, Daemon, Lab, readLab, runningLabs, Scratch } from '@flowprism/lab';
import t from 'tap';
import { eventually, FLOWPRISM, needs } from '../support/index.ts';

const scratch = new Scratch();
t.teardown(() => scratch.remove());
t.jobs = 3;

const file = join(scratch.path, 'pair.yaml');
writeFileSync(file, 'switches: {s1: {controller: []}}\nhosts: {h1: , h2: }\nlinks: [[h1, s1], [h2, s1]]');
const lab = (...args) => attempt([...FLOWPRISM, 'lab', ...args]);
const record = (name) => runningLabs().find((each) => each.name === name);

t.test('up, exec, link, status and down', needs('lab'), async (t) => {
  const name = `pair-${process.pid}`;
  t.teardown(async () => void (record(name) && (await lab('down', name))));
  t.match(await lab('up', file, '--name', name, '--detach'), { code: 0, stdout: /h2 +10\.0\.0\.2\/24/ });
  t.match(await lab('up', file, '--name', name, '--detach'), { code: 1, stderr: /is up already/ });
  const exec = (...args) => lab('exec', '--lab', name, ...args);
  t.match(await exec('s1', 'ovs-ofctl', 'add-flow', 's1', 'actions=flood'), { code: 0 });
  t.match(await exec('h1', '--', 'ping', '-c', '1', '-w', '30', '10.0.0.2'), { code: 0 });
  t.match(await exec('h1', 'sh', '-c', 'pwd; exit 7'), { code: 7, stdout: process.cwd() });
  t.match(await exec('h9', 'true'), { code: 1, stderr: /no node named h9; it has h1, h2, s1/ });
  await lab('link', '--lab', name, 's1', 'h2', 'down');
  const [{ links, dir }] = JSON.parse((await lab('status', name, '--json')).stdout);
  t.match(links, [{ between: ['h1:0', 's1:1'], up: true }, { up: false }]);
  t.ok(links[0].txPackets > 0);
  t.match(await lab('down', name), { code: 0 });
  t.notOk(existsSync(dir));
});

for (const signal of ['SIGINT', 'SIGKILL']) {
  t.test(`nothing outlives ${signal}`, needs('lab'), async (t) => {
    const name = `${signal}-${process.pid}`;
    const owner = new Daemon([...FLOWPRISM, 'lab', 'up', file, '--name', name]);
    await owner.waitFor(/The lab is up/);
    const { sandbox } = record(name);
    const guest = new Daemon([
      ...FLOWPRISM,
      'lab',
      'exec',
      '--lab',
      name,
      'h1',
      'sh',
      '-c',
      'echo in; sleep 600',
    ]);
    await guest.waitFor(/in/);
    t.equal(await owner.stop(signal), signal === 'SIGINT' ? 0 : null);
    t.equal(await guest.exited, 137);
    // The kernel lets the first process of a namespace go only after all the others.
    t.ok(await eventually('the end', () => !existsSync(sandbox.dir) && !existsSync(`/proc/${sandbox.pid}`)));
  });
}

t.test('a failure half-way leaves nothing', needs('lab'), async (t) => {
  const name = `broken-${process.pid}`;
  const spec = { name, hosts: { h1: { mac: '00:00:00:00:00:00' }, h2: null }, links: [['h1', 'h2']] };
  await t.rejects(Lab.up(spec), /Cannot assign requested address/);
  const other = await Lab.up({ hosts: { h1: null } });
  t.notOk(readdirSync(join(other.dir, '..')).includes(name));
  await other.down();
});

t.test('a wrong lab file gets its line, cause and remedy', async (t) => {
  const read = (text) => readLab({ file: 'lab.yaml', bytes: Buffer.from(text) });
  const nodes = 'switches: {s1: }\nhosts: {h1: }\n';
  for (const [text, fault] of [
    ['swiches: {}', /lab.yaml:1:1: unknown key swiches; did you mean switches\?/],
    ['{}', /the lab is empty/],
    ["hosts: {'a;reboot': }", /1:9: "a;reboot" cannot name a node/],
    ['hosts: {h1: 10.0.0.256}', /1:13: 10.0.0.256 is no IP address/],
    ['hosts: {h1: {mac: "01:00:00:00:00:01"}}', /no unicast MAC/],
    ['hosts: {a: }\nbridges: {a: }', /a is among the bridges too/],
    ['switches: {a: {dpid: 2}, b: }', /a has datapath id 0000000000000002 too/],
    ['switches: {a: {openflow: 2.0}}', /unknown OpenFlow version 2.0/],
    [`${nodes}controller: 127.0.0.1`, /3:13: .* is no controller address/],
    [`${nodes}links: [[h1, s2]]`, /3:14: unknown node s2; did you mean s1\?/],
    [`${nodes}links: [[h1, s1:1], [h1, s1:01]]`, /port 1 of s1 has a link already/],
    [`${nodes}links: [{between: [h1, s1], rate: 30%}]`, /30% is no rate/],
    [`${nodes}links: [{between: [s1, s1], vlan: 5}]`, /vlan needs a host/],
    [`${nodes}links: [{between: [h1, s1], addresses: {s1: 10.0.0.1}}]`, /s1 is no host or router/],
  ]) {
    t.throws(() => read(text), fault, text.split('\n').at(-1));
  }
  t.same(read('switches: {a: {dpid: 0000000000000010, openflow: 1.0}, b: {openflow: [1.0, 1.3]}}').switches, {
    a: { dpid: '0000000000000010', openflow: '1.0' },
    b: { openflow: ['1.0', '1.3'] },
  });
});

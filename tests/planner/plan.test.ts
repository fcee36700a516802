import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt } from '@flowprism/lab';
import t from 'tap';
import { eventually, FLOWPRISM, needs, startLab, startProxy } from '../support/index.ts';

const plan = (...args) => attempt([...FLOWPRISM, 'plan', ...args]);
const planned = async (...args) => JSON.parse((await plan(...args, '--json')).stdout);

t.test('plan prints a table or JSON and draws its pictures', async (t) => {
  const dir = t.testdir({ 'bowtie.csv': 'from,to\na,b\nb,hub\nhub,a\nhub,c\nc,d\nd,hub\n' });
  const [file, plot, picture] = ['bowtie.csv', 'plot.svg', 'picture.svg'].map((name) => join(dir, name));

  const { code, stdout } = await plan(file, '--plot', plot, '--picture', picture);
  t.equal(code, 0);
  t.match(stdout, /Upgrade 1 switch .*\n {2}hub\n[^]*proved to be the fewest/);
  t.match(readFileSync(plot, 'utf8'), /Path-update success[^]*<polyline/);
  t.match(readFileSync(picture, 'utf8'), 'bowtie: upgrade 1 of 5 switches');
  t.match(await planned(file, '--budget', '40%', '--strategy', 'Optimized'), {
    upgrade: { 0: 'hub', length: 2 },
  });
  t.same((await planned(file, '--openflow', 'hub')).upgrade, []);

  t.match(await plan(file, '--budget', '0.2'), { code: 2, stderr: /like 20%/ });
  t.match(await plan(file, '--openflow', 'z'), { code: 2, stderr: /no switch has the id or label "z"/ });
  t.match(await plan(file, '--plot', file), { code: 2, stderr: /different files/ });
  t.match(await plan(join(dir, 'gone.gml')), { code: 1, stderr: /gone.gml:1:1: cannot read/ });
});

t.test('the links that a plan calls blocked are those that Linux bridges block', needs('lab'), async (t) => {
  const names = ['b1', 'b2', 'b3', 'b4', 'b5', 'b6'];
  const links = 'b1-b2 b1-b3 b2-b4 b3-b4 b4-b5 b5-b6 b6-b3 b2-b3 s1-b1 s1-b6 h1-b5'
    .split(' ')
    .map((link) => link.split('-'));
  const spec = {
    switches: { s1: null },
    bridges: Object.fromEntries(names.map((name) => [name, {}])),
    hosts: { h1: null },
    links,
  };
  const file = join(t.testdir(), 'lab.json');
  writeFileSync(file, JSON.stringify(spec));
  const { network, stp } = await planned(file, '--budget', '0');
  t.match(network, { switches: 7, links: 10, openflow: ['s1'] });
  t.equal(stp.blocked.length, 3);

  spec.bridges[stp.roots[0].switch] = { priority: 4096 };
  const lab = await startLab(t, spec);
  await lab.converged();
  const expected = stp.blocked.map((ends) => ends.join('-')).sort();
  await eventually(`STP to block ${expected}`, async () => {
    const reports = await Promise.all(names.map((name) => lab.node(name).run(['bridge', '-j', 'link'])));
    const ports = reports.flatMap((report) => JSON.parse(report)).filter(({ state }) => state === 'blocking');
    const blocked = lab.plan.links.filter(({ ends }) =>
      ends.some(({ device }) => ports.some(({ ifname }) => ifname === device)),
    );
    return `${blocked.map(({ ends }) => ends.map(({ node }) => node).join('-')).sort()}` === `${expected}`;
  });
});

t.test('plan reads the network that the hybrid slice has discovered', needs('lab'), async (t) => {
  const slices = { hybrid: { controller: 'hybrid', flowspace: [{ allow: 'all' }] } };
  const proxy = await startProxy(t, { slices });
  await startLab(t, {
    controller: proxy.target,
    switches: { s1: null, s2: null },
    bridges: { b1: { protocol: 'rstp' } },
    links: ['s1 s2', 's1 b1', 's2 b1'].map((link) => link.split(' ')),
  });
  const { network, upgrade } = await eventually('the triangle to be found', async () => {
    const found = await planned('--discovered', '--state', proxy.stateDir);
    return found.network.links === 3 && found.network.switches === 3 && found;
  });
  t.same([network.openflow.length, upgrade], [2, []]);
});

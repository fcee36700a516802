/** The example's network with the built program, as a user drives it. A guest slice runs throughout. */
import { join } from 'node:path';
import t from 'tap';
import { Daemon, freePort } from '@flowprism/lab';
import { Deployment, hybridSlice } from '../../examples/hybrid/deployment.ts';
import { CAMPUS_WAYS, Pinger, wayOf } from '../../examples/hybrid/traffic.ts';
import { eventually, FLOWPRISM, needs } from '../support/index.ts';

t.setTimeout(280_000);

t.test('the campus', needs('lab', 'testcontroller'), async (t) => {
  const campus = await Deployment.campus();
  const { lab, proxy } = campus;
  t.teardown(async () => {
    await campus.stop();
    if (!t.passing()) console.error(proxy.output.slice(-8000));
  });
  const takes = (host: string, wanted: string) =>
    eventually(`${host} to take ${wanted}`, async () => {
      const way = await wayOf(lab, lab.host(host), lab.host('h2'), CAMPUS_WAYS);
      if (way !== wanted) throw new Error(`it took ${way}`);
      return true;
    });
  const paths = (...args: string[]) => proxy.cli('paths', ...args, '--state', proxy.stateDir);
  const api = async (method: string, path: string, body?: object) => {
    const response = await proxy.api(`/api/v1/slices/${path}`, method, body);
    return `${response.status} ${await response.text()}`;
  };
  const h5 = { from: '10.0.0.5', to: '10.0.0.2' };

  await lab.host('g1').reaches(lab.host('g2'));
  const guest = new Pinger(lab.host('g1'), lab.host('g2'));

  await t.test('three sources reach one host by three ways, and a bystander by the tree', async (t) => {
    for (const name of ['region', 'shortcut', 'link']) await campus.becomes(name, 'active');
    for (const [host, way] of Object.entries({ h1: 'region', h3: 'shortcut', h4: 'link', h5: 'tree' }))
      t.ok(await takes(host, way));
    t.match((await paths()).stdout, /^hybrid +region +10.0.0.1 +10.0.0.2 +active +0x7:1:2 0x6:1:2 +-$/m);
    t.equal(await proxy.metric('flowprism_hybrid_paths', { slice: 'hybrid', state: 'active' }), 3);
    t.equal(await proxy.metric('flowprism_hybrid_regions'), 2);
    const { stdout } = await paths('topology');
    t.match(stdout, /^0x6:3 +0x7:3 +yes +yes/m);
    t.match(stdout, /^10.0.0.2 +02:00:00:00:00:02 +- +legacy-/m);
    t.notMatch(stdout, '10.9.0.', "the guest's hosts are not seen");
    t.equal(await lab.node('le5').run(['cat', '/sys/class/net/br0/bridge/root_path_cost']).then(Number), 2);
    t.equal(
      await lab.node('le2').run(['cat', '/sys/class/net/br0/bridge/root_port']).then(Number),
      0,
      'no BPDU has crossed a switch',
    );
  });

  await t.test('bad requests are refused with the cause', async (t) => {
    t.match(
      await api('POST', 'hybrid/paths', { ...h5, to: '10.0.0.300' }),
      /^400 .*to: .*not an IPv4 address/,
    );
    t.match(await api('POST', 'hybrid/paths', { ...h5, vai: [7] }), /^400 .*did you mean via/);
    t.match(
      await api('POST', 'hybrid/paths', { ...h5, via: [{ switch: 7, out: 9 }] }),
      /^422 .*port 9 of switch 0+7 is down/,
    );
    t.match(await api('PUT', 'hybrid/paths/region', h5), /^409 .*comes from the slice file/);
    t.match(await api('DELETE', 'hybrid/paths/nothing'), /^404 .*no path named nothing/);
    t.match(await api('POST', 'hybrid/paths/link/select', { route: 1 }), /^409 .*only routes 0 to 0/);
    t.match(await api('GET', 'guest/paths'), /^404 .*needs controller: hybrid/);
    t.match(await paths('add', h5.from, h5.to, '--via', '0x7:1'), { code: 2, stderr: /DPID:IN:OUT/ });
    t.equal((await campus.request<unknown[]>('/paths')).length, 3);
  });

  await t.test(
    'a failure between legacy switches moves the path to the tree until STP has settled',
    async (t) => {
      await lab.link('le2', 'le4').down();
      await proxy.logged(/path region is tree: probes from/);
      await campus.becomes('region', 'active');
      t.ok(await takes('h1', 'region'));
      t.ok((await lab.link('le3', 'le4').counters('le3')).txBytes > 20_000, 'over the link that was blocked');
    },
  );

  await t.test('a path from the command line outlasts a crash', async (t) => {
    t.match(await paths('add', h5.from, h5.to, '--name', 'mine', '--via', '0x7:1:4', '--backup', '7,6'), {
      code: 0,
      stdout: /route 1/,
    });
    await campus.becomes('mine', 'active');
    t.match(JSON.parse((await paths('select', 'mine', '1', '--json')).stdout), { selected: 1 });
    t.ok(await takes('h5', 'link'));
    t.match(await guest.stop(), { lost: 0 }, 'the guest has lost nothing');
    await proxy.kill();
    t.ok(await takes('h3', 'shortcut'), 'the data plane goes on');

    // A host that revalidates gets no answer from the magnet, and asks the whole network.
    const h4 = lab.host('h4');
    await h4.run(['ip', 'ntable', 'change', 'name', 'arp_cache', 'dev', 'eth0', 'retrans', '100']);
    await h4.run(['ip', 'neigh', 'change', h5.to, 'dev', 'eth0', 'nud', 'probe']);
    t.ok(await takes('h4', 'tree'), 'and plain L2 works without the proxy');
    await proxy.start();
    await Promise.all(lab.switches.map((each) => each.reconnect()));
    t.match(await campus.becomes('mine', 'active'), { origin: 'api', carrying: 1 });
    t.ok(await takes('h4', 'link'));
    t.equal((await paths('remove', 'mine')).code, 0);
    t.ok(await takes('h5', 'tree'));
  });

  await t.test('the slice file is reloaded live', async (t) => {
    proxy.writeSlice('hybrid', hybridSlice({ paths: [{ from: '10.0.0.3', to: '10.0.0.2', via: [7, 6] }] }));
    t.ok(await takes('h3', 'link'));
    t.ok(await takes('h1', 'tree'));
  });

  await t.test('the controller can be a process of its own', async (t) => {
    const controller = `tcp:127.0.0.1:${await freePort()}`;
    proxy.writeSlice('hybrid', { ...hybridSlice({ paths: [{ ...h5, via: [7] }] }), controller });
    const own = new Daemon([
      ...FLOWPRISM,
      'hybrid',
      'hybrid',
      '--slices',
      proxy.slicesDir,
      '--state',
      join(proxy.dir, 'own'),
    ]);
    t.teardown(() => own.stop());
    await own.waitFor(/10.0.0.5-10.0.0.2 is active/);
    t.ok(await takes('h5', 'shortcut'));
    t.equal(await own.stop(), 0);
    await lab.host('g1').reaches(lab.host('g2'));
  });
});

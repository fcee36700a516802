import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { run, Scratch } from '@flowprism/lab';
import t from 'tap';
import { copySources, needs, npm, ROOT, startOvs, startProxy } from '../support/index.ts';

const scratch = new Scratch();
t.teardown(() => scratch.remove());
t.jobs = 2;

/** Packing rebuilds dist/, which other tests are running, so each way starts from its own copy of the sources. */
const copyOfSources = (name) => copySources(join(scratch.path, name));

const ways = {
  async tarball() {
    const cwd = await copyOfSources('packed');
    symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
    await npm(cwd, 'pack');
    return join(
      cwd,
      readdirSync(cwd).find((name) => name.endsWith('.tgz')),
    );
  },
  async git() {
    const cwd = await copyOfSources('repository');
    const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.org'];
    for (const args of [['init'], ['add', '.'], [...author, 'commit', '-m', 'Sources']]) {
      await run(['git', ...args], { cwd });
    }
    return `git+${pathToFileURL(cwd)}`;
  },
};

for (const [way, source] of Object.entries(ways)) {
  t.test(`installed from ${way}, it slices a switch`, needs('ovs', 'git'), async (t) => {
    const project = join(scratch.path, way);
    mkdirSync(project);
    writeFileSync(join(project, 'package.json'), '{}');
    await npm(project, 'install', await source());
    const program = [join(project, 'node_modules/.bin/flowprism')];
    await t.resolves(run([...program, 'check', join(project, 'node_modules/flowprism/slices')]));

    const slices = {
      web: { flowspace: [{ allow: { tcp_dst: 80 } }] },
      mail: { flowspace: [{ allow: { tcp_dst: 25 } }] },
    };
    const proxy = await startProxy(t, { program, slices });
    const s1 = await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
    await proxy.ofctl('web', 1, 'add-flow', 'actions=output:2');
    await proxy.ofctl('mail', 1, 'add-flow', 'actions=output:3');
    const outputs = async (port) => (await s1.trace(`in_port=1,tcp,tp_dst=${port}`)).match(/output:\d+/g);
    t.same([await outputs(80), await outputs(25), await outputs(22)], [['output:2'], ['output:3'], null]);
    t.equal((await fetch(`${proxy.url}/healthz`)).status, 200);
  });
}

import { mkdirSync, readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { attempt, run, Scratch } from '@flowprism/lab';
import { flowMod } from '@flowprism/openflow';
import t, { type Test } from 'tap';
import {
  connectGuest,
  copySources,
  eventually,
  needs,
  npm,
  ROOT,
  startController,
  startOvs,
  startProxy,
} from '../support/index.ts';

/** The newest line of Node that is supported. */
const NEWEST_NODE = '24.21.0';
const MAIL =
  'eth(src=02:00:00:00:00:01,dst=02:00:00:00:00:02),eth_type(0x0800),' +
  'ipv4(src=10.0.0.1,dst=10.0.0.2,proto=6,tos=0,ttl=64,frag=no),tcp(src=4000,dst=25)';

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

async function install(name: string, ...args: string[]): Promise<string> {
  const project = join(scratch.path, name);
  mkdirSync(project);
  writeFileSync(join(project, 'package.json'), '{}');
  await npm(project, 'install', ...args);
  return join(project, 'node_modules');
}

/** The binary behind npm's package `node`. It stays in a folder of its own, and on no one else's PATH. */
async function installNode(version: string): Promise<string> {
  const name = `node-${process.platform}-${process.arch}`;
  return join(await install(`node-${version}`, `${name}@${version}`, '--ignore-scripts'), name, 'bin/node');
}

async function serves(t: Test, modules: string, node: string, version: string): Promise<void> {
  // As a user starts it: the program's first line finds `node`.
  const path = `PATH=${dirname(node)}${delimiter}${process.env.PATH}`;
  const program = ['env', path, join(modules, '.bin/flowprism')];
  const checked = await attempt([...program, 'check', join(modules, 'flowprism/slices')]);
  t.hasStrict(checked, { code: 0, stderr: '' }, 'it accepts the slices that it ships');

  const controller = await startController(t);
  const slices = {
    web: { controller: controller.target, flowspace: [{ allow: { tcp_dst: 80 } }] },
    mail: { flowspace: [{ allow: { tcp_dst: 25 } }] },
  };
  const proxy = await startProxy(t, { program, slices });
  const s1 = await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
  const guest = await controller.switch(1);
  t.same(
    await guest.apply(flowMod({ instructions: { apply: [{ type: 'output', port: 2, maxLen: 0 }] } })),
    [],
  );
  await proxy.ofctl('mail', 1, 'add-flow', 'actions=output:3,controller');
  const outputs = async (port) => (await s1.trace(`in_port=1,tcp,tp_dst=${port}`)).match(/output:\d+/g);
  t.same([await outputs(80), await outputs(25), await outputs(22)], [['output:2'], ['output:3'], null]);

  const listener = await connectGuest(t, proxy, 'mail', 1);
  await s1.receive(1, MAIL);
  await t.resolves(listener.next('packetIn'), 'a guest hears its packet');

  proxy.writeSlice('web', { ...slices.web, flowspace: [{ allow: { tcp_dst: [22, 80] } }] });
  await t.resolves(
    eventually('the new policy to reach the switch', () => outputs(22)),
    'it reloads its policy',
  );

  t.equal((await fetch(`${proxy.url}/healthz`)).status, 200);
  t.equal(await proxy.metric('flowprism_slice_rules'), 2, 'it answers a scrape');
  t.equal(await proxy.metric('flowprism_nodejs_version_info', { version }), 1, `it runs on Node ${version}`);
  const listed = await proxy.cli('switches', '--json', '--state', proxy.stateDir);
  t.match(listed, { code: 0, stdout: /0000000000000001/, stderr: /^$/ }, 'its client works');

  t.equal(await proxy.kill('SIGTERM'), 0);
  const strays = proxy.output.split('\n').filter((line) => line && !line.startsWith('{"'));
  t.same(strays, [], 'Node and V8 warn of nothing');
}

t.test('installed from a tarball', needs('ovs', 'git'), async (t) => {
  const modules = await install('tarball', await ways.tarball());
  await t.test('it serves on this Node', (t) => serves(t, modules, process.execPath, process.version));
  const newest = await installNode(NEWEST_NODE);
  await t.test(`it serves on Node ${NEWEST_NODE}`, (t) => serves(t, modules, newest, `v${NEWEST_NODE}`));
});

t.test('installed from git, it serves', needs('ovs', 'git'), async (t) => {
  await serves(t, await install('git', await ways.git()), process.execPath, process.version);
});

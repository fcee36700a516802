import { execFileSync } from 'node:child_process';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import t from 'tap';
import { flattened, printable } from '../../packages/proxy/src/runtime/printable.ts';
import { FLOWPRISM, needs, startOvs, startProxy } from '../support/index.ts';
import { background, clientOf, issue } from './rig.ts';

t.setTimeout(180_000);

/** An escape sequence, its one-byte form, a change of direction, and a line that could pass for ours. */
const HOSTILE = 'a\x1b[2J\x9b2J\u202e\nFORGED';
const SHOWN = 'a\\u001b[2J\\u009b2J\\u202e\\nFORGED';
const harm = (output: string) => output.match(/[^\n\P{Cc}]|\p{Bidi_Control}|^FORGED/gmu) ?? [];

t.test('JSON keeps its values, and other text its lines', async (t) => {
  const unit = fc.constantFrom(...HOSTILE, '\\', '"', '\t', '\r', '\x7f', '\u2028', '\u2066', 'é', '😀');
  const property = fc.property(fc.dictionary(fc.string({ unit }), fc.string({ unit })), (made) => {
    const data = { ...made };
    const json = printable(JSON.stringify(data, null, 2));
    const line = Object.entries(flattened(data)).flat().join();
    return (
      JSON.stringify(JSON.parse(json)) === JSON.stringify(data) &&
      !/\n/.test(line) &&
      !harm(json + line).length
    );
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 300 }));
});

await t.test("nobody's text drives the terminal or forges a line", needs('ovs'), async (t) => {
  const file =
    `contact: ${JSON.stringify(HOSTILE)}\nflowspace:\n  - { allow: all, name: ${JSON.stringify(HOSTILE)} }\n`.replaceAll(
      '\x9b',
      '\\x9b',
    );
  const proxy = await startProxy(t, { slices: { bob: file } });
  const ovs = await startOvs(t);
  const s1 = await ovs.addSwitch('s1');
  await ovs.vsctl('set', 'Bridge', 's1', `other_config:dp-desc=${JSON.stringify(HOSTILE)}`);
  await ovs.vsctl(
    'add-port',
    's1',
    'p\x1b[2J\nFORGED',
    '--',
    'set',
    'Interface',
    'p\x1b[2J\nFORGED',
    'type=dummy',
  );
  await s1.setControllers(proxy.target);
  await proxy.serving('bob', 1);
  const { id, token } = await issue(proxy, { name: HOSTILE, role: 'admin' });
  await clientOf(proxy, token)('DELETE', `/tokens/${id}`);
  const state = ['--state', proxy.stateDir];
  const packet = ['--switch', '1', '--packet', 'tcp'];
  const save = (name: string, text: string) => (writeFileSync(join(proxy.dir, name), text), name);
  const node = (id, label) => `node [ id ${id} label "${label}" ]`;
  const edge = (a, b) => `edge [ source ${a} target ${b} ]`;
  const gml = `graph [ ${[0, 1, 2].map((id) => node(id, HOSTILE + id)).join(' ')} ${edge(0, 1)} ${edge(1, 2)} ${edge(2, 0)} ]`;

  const commands = [
    ['explain', ...packet],
    ['who-owns', ...packet, ...state],
    ['slices', ...state],
    ['flowspace', ...state],
    ['switches', '--ports', ...state],
    ['audit', ...state],
    ['plan', save('net.gml', gml)],
  ];
  for (const command of commands) {
    const [text, json] = await Promise.all([proxy.cli(...command), proxy.cli(...command, '--json')]);
    t.same([text.code, harm(text.stdout + json.stdout)], [0, []], command[0]);
    if (command[0] === 'explain') t.equal(JSON.parse(json.stdout).rule.name, HOSTILE);
    if (command[0] === 'explain') t.ok(text.stdout.includes(`(${SHOWN})`));
    else t.match(text.stdout + json.stdout, /FORGED/, 'it does print the text');
  }

  const failing = [
    ['check', save(`${HOSTILE}.yaml`, 'flowspace: 1')],
    ['import', HOSTILE, '--out', 'imported'],
    ['plan', 'net.gml', '--openflow', HOSTILE],
    ['lab', 'up', '--dry-run', save('lab.yaml', `switches: { ${JSON.stringify(HOSTILE)}: null }`)],
    ['slices', 'show', HOSTILE, ...state],
  ];
  for (const command of failing) {
    const { stderr } = await proxy.cli(...command);
    t.match(stderr, /FORGED/);
    t.same(harm(stderr), [], command.slice(0, 1).join());
  }

  const watch = background(t, ['watch', '--json', ...state]);
  await watch.waitFor(/Watching/);
  proxy.writeSlice(HOSTILE, 'flowspace: 1');
  await watch.waitFor(/FORGED/);
  t.same(harm(watch.output), [], 'watch');
  t.ok(await proxy.logged(({ name }) => name === HOSTILE));
  t.same(harm(proxy.output + readFileSync(join(proxy.stateDir, 'audit.log'), 'utf8')), [], 'the logs');

  const copy = openSync(join(proxy.dir, 'copy'), 'w');
  execFileSync(FLOWPRISM[0], [FLOWPRISM[1], 'slices', 'show', 'bob', ...state], {
    stdio: ['ignore', copy, 'ignore'],
  });
  closeSync(copy);
  t.equal(readFileSync(join(proxy.dir, 'copy'), 'utf8'), file, 'a slice that is saved to a file is exact');
});

t.test("a terminal's log starts each entry, and nothing else, at the margin", async (t) => {
  const { createLogger } = await import('../../packages/proxy/src/runtime/log.ts');
  t.intercept(process.stderr, 'isTTY', { value: true });
  const writes = t.capture(process.stderr, 'write', () => true);
  createLogger('info').warn({ port: HOSTILE }, HOSTILE);
  const [[written]] = writes.args();
  t.same(harm(written.replaceAll(/\p{Cc}\[\d+m/gu, '')), []);
  t.ok(written.includes(`port=${SHOWN}`));
});

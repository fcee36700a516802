import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { readSliceFolder, readYaml } from '@flowprism/policy';
import t from 'tap';
import { FLOWPRISM } from '../support/index.ts';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const HTTP = 'in_port=1,tcp,nw_src=10.0.0.5,tp_dst=80';

function flowprism(...args) {
  return spawnSync(FLOWPRISM[0], [...FLOWPRISM.slice(1), ...args], { cwd: ROOT, encoding: 'utf8' });
}

t.test('check', async (t) => {
  t.match(flowprism('check'), { status: 0, stdout: '3 slices, no faults: bob, monitor, production' });
  const dir = t.testdir({ 'a.yaml': 'flowspace:\n  - allow: { tcp_prot: 80 }\n' });
  const line = `${join(dir, 'a.yaml')}:2:14: unknown key tcp_prot; did you mean tcp_port?`;
  t.match(flowprism('check', dir), { status: 1, stderr: line });
  const { status, stdout } = flowprism('check', join(dir, 'a.yaml'), '--json');
  t.match([status, JSON.parse(stdout)], [1, { valid: false, faults: [{ line: 2, column: 14 }] }]);
});

t.test('a choice that is left empty is called that', async (t) => {
  const dir = t.testdir({ 'a.yaml': 'flowspace: []\non_disconnect:\n' });
  t.match(flowprism('check', dir).stderr, 'on_disconnect is empty; write one of keep, purge');
});

t.test('explain', async (t) => {
  const { stdout } = flowprism('explain', '--switch', '1', '--packet', HTTP);
  t.ok(
    readFileSync(join(ROOT, 'docs/slices.md'), 'utf8').includes(`${HTTP}'\n${stdout}`),
    'prints what the docs show',
  );
  const json = flowprism('explain', 'slices', '--switch', '0x1', '--packet', 'udp', '--json').stdout;
  t.match(JSON.parse(json), {
    owner: 'production',
    readers: ['monitor'],
    rule: { file: 'slices/production.yaml' },
  });
  t.match(flowprism('explain', '--switch', '1', '--packet', 'tpc'), {
    status: 2,
    stderr: 'did you mean tcp?',
  });
});

t.test('the schema for editors', async (t) => {
  const schema = JSON.parse(readFileSync(join(ROOT, 'schema/slice.schema.json'), 'utf8'));
  const remedy = 'node dist/cli.js check --schema | npx prettier --parser json > schema/slice.schema.json';
  t.strictSame(schema, JSON.parse(flowprism('check', '--schema').stdout), `is current; if not: ${remedy}`);
  for (const source of readSliceFolder(join(ROOT, 'slices'))) t.ok(readYaml(source, schema), source.file);
  t.throws(
    () => readYaml({ file: 'f', bytes: Buffer.from('flowspace: [allow: { tcp_prot: 1 }]') }, schema),
    /tcp_prot/,
  );
});

t.test('import writes files that check accepts, and loses none', async (t) => {
  const script = 'fvctl add-slice web tcp:h:1 x\nfvctl add-flowspace -f 2 f all 0 any web=4\n';
  const dir = t.testdir({ 'fv.sh': script, taken: { 'other.yaml': 'flowspace: [allow: all]' } });
  const [input, out, file] = ['fv.sh', 'out', 'out/web.yaml'].map((name) => join(dir, name));
  t.match(flowprism('import', input, '--out', out), {
    status: 0,
    stdout: file,
    stderr: /fv.sh:2:1: warning: .*queues/,
  });
  t.strictSame(readdirSync(out), ['web.yaml']);
  t.equal(flowprism('check', out).status, 0);
  writeFileSync(file, 'flowspace: [] # mine');
  t.match(flowprism('import', input, '--out', out), { status: 1, stderr: 'add --force' });
  t.match(readFileSync(file, 'utf8'), '# mine');
  t.equal(flowprism('import', input, '--out', out, '--force').status, 0);
  t.match(readFileSync(file, 'utf8'), 'allow: all');
  t.match(flowprism('import', input, '--out', join(dir, 'taken')), {
    status: 1,
    stderr: 'conflicts with slice other',
  });
  t.notOk(existsSync(join(dir, 'taken/web.yaml')));
});

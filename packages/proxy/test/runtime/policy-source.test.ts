/* Loads through the policy thread, which runs from the sources here. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { FaultError } from '@flowprism/policy';
import t from 'tap';
import { FolderSource } from '../../src/runtime/policy/folder-source.ts';

const slice = (port) => `flowspace:\n  - allow: { tcp_dst: ${port} }\n`;
const OTHER = 'flowspace:\n  - allow: udp\n';

function open(t) {
  const dir = t.testdir({ 'a.yaml': slice(1), 'b.yaml': OTHER });
  const source = new FolderSource(dir);
  t.teardown(() => source.close());
  const port = (policy = source.policy) => policy.slice('a').document.flowspace[0].allow.tcp_dst;
  return { source, port, write: (text) => writeFileSync(join(dir, 'a.yaml'), text) };
}

t.test('a load', async (t) => {
  const { source, port, write } = open(t);
  const seen = [];
  let meanwhile = () => {};
  source.watch(
    () => seen.push(`${source.faults.length > 0 ? 'kept' : 'changed to'} ${port()}`),
    function* (policy) {
      seen.push(`preparing ${port(policy)} under ${port()}`);
      meanwhile();
      yield;
    },
  );
  const other = source.policy.slice('b');

  write(slice(2));
  await source.load();
  t.strictSame(seen.splice(0), ['preparing 2 under 1', 'changed to 2'], 'is prepared before it is in force');
  t.equal(source.policy.slice('b'), other, 'keeps the slices that did not change');

  write(slice(3));
  const later = [];
  meanwhile = () => {
    meanwhile = () => {};
    for (const next of [4, 5]) {
      write(slice(next));
      later.push(source.load().then(() => port()));
    }
  };
  await source.load();
  t.strictSame(
    await Promise.all(later),
    [5, 5],
    'is followed by one more for all that were asked for meanwhile',
  );
  t.strictSame(seen.splice(0), [
    'preparing 3 under 2',
    'changed to 3',
    'preparing 5 under 3',
    'changed to 5',
  ]);

  write(slice(6));
  meanwhile = () => {
    write(slice(7));
    source.reload();
  };
  await source.load();
  t.strictSame(
    seen.splice(0),
    ['preparing 6 under 5', 'changed to 7'],
    'does not undo a reload that overtook it',
  );

  write(slice('http'));
  await source.load();
  t.strictSame(seen, ['kept 7']);
  t.match(source.faults, [/a\.yaml:2:\d+: .*http/]);
  const error = await source
    .compile([{ file: 'c.yaml', bytes: Buffer.from('flowspac: []') }])
    .catch((it) => it);
  t.ok(error instanceof FaultError, 'a fault keeps its class');
  t.match(error.faults[0], { file: 'c.yaml', line: 1 });
});

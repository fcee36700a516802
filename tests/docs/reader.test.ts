/* The pages' tests are worth only as much as the reader's power to fail. */
import { existsSync } from 'node:fs';
import t from 'tap';
import { needs } from '../support/index.ts';
import { plainGuide } from './guides/administering.ts';
import { Machine } from './machine.ts';
import { readPage } from './page.ts';
import { Reader } from './reader.ts';

t.test('a reader notices a page that is wrong', needs('lab', 'root', 'git'), async (t) => {
  const machine = await Machine.start('installed');
  t.teardown(() => machine.stop());
  const readerOf = async (text: string, language = 'sh') =>
    new Reader({ pass: () => true }, await readPage('new.md', `\`\`\`${language}\n${text}\n\`\`\``), machine);
  const read = async (text: string, language?: string) => (await readerOf(text, language)).finish();

  await plainGuide.read(await readerOf(''), t);
  const socket = '.flowprism/run/bob/0000000000000001.mgmt';
  await t.resolves(read(`ovs-ofctl dump-flows unix:$PWD/${socket}`));
  await t.rejects(read(`ovs-ofctl dump-flows unix:${socket}`), /exited with 1[^]*No such file/);
  await t.rejects(read('false\ntrue'), /false exited with 1/);
  await t.rejects(read('false | cat'), /exited with 1/);
  await t.rejects(read('false &\nwait'), /false & has ended/);
  await t.rejects(read('$ echo one\ntwo', 'console'), /did not print what the page shows/);
  await t.rejects((await readerOf('echo one')).follow('echo', { echo: /two/ }), /did not print \/two\//);
  await t.rejects((await readerOf('echo one')).follow('ping'), /no further block with ping/);

  const traces = ['/etc', '/var/lib', '/run', '/tmp'].map(
    (folder) => `${folder}/flowprism-page-${process.pid}`,
  );
  await read(`touch ${traces.join(' ')}`);
  t.same(traces.filter(existsSync), [], 'the real machine is as it was');
});

/* The pages that start from a fresh clone. */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Scratch } from '@flowprism/lab';
import { npm, ROOT } from '../../support/index.ts';
import { CLONE } from '../machine.ts';
import { type Guide, READY } from '../reader.ts';

/** Brings into npm's cache what a global install will ask for. */
async function cacheDependencies(): Promise<void> {
  const { dependencies } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
  const scratch = new Scratch();
  writeFileSync(join(scratch.path, 'package.json'), JSON.stringify({ dependencies }));
  await npm(scratch.path, 'install', '--ignore-scripts').finally(() => scratch.remove());
}

const fromFreshClone = {
  start: 'fresh',
  prepare: cacheDependencies,
} as const;

export const readme: Guide = {
  ...fromFreshClone,
  needs: ['os-ken', 'testcontroller', 'iperf3', 'curl'],
  async read(reader, t) {
    const { terminal } = reader;
    await reader.machine.addBridge();
    await reader.follow('npm start', {
      'npm start': { stays: true, prints: READY },
      'npm run demo':
        /h1 to h2: [1-3] of 3[^]*h3 to h4: [1-3] of 3[^]*refused: OFPFMFC_EPERM[^]*All is cleaned up/,
    });
    await reader.follow('set-controller');
    await reader.watch('dist/cli.js switches', /0000000000000001/);
    await reader.follow('add-flow', { 'flows bob': /0000000000000001.*flood/i });
    const trace = (packet: string) => terminal.must(`ovs-appctl ofproto/trace br0 in_port=1,tcp,${packet}`);
    t.match(await trace('nw_src=10.0.0.5,tp_dst=80'), /output:2[^]*output:3/, "it floods Bob's packets");
    t.notMatch(await trace('nw_src=10.0.0.5,tp_dst=22'), /output:/, 'and no others');

    await terminal.write('slices/bob.yaml', reader.example('slices/bob.yaml'));
    await terminal.until(
      "dist/cli.js who-owns --switch 1 --packet 'tcp,nw_src=10.0.0.5,tp_dst=80'",
      /bob.yaml:5:/,
    );
    t.match(await terminal.must('curl -f http://127.0.0.1:9653'), /<title>flowprism/);
    await reader.inline('npm install --global');
    t.match(await terminal.must('flowprism slices'), /bob/);
  },
};

export const operations: Guide = {
  ...fromFreshClone,
  needs: ['openssl'],
  async read(reader, t) {
    const { terminal } = reader;
    await reader.machine.addBridge();
    await reader.follow('npm run build');

    // What systemd would do with the unit that the page installed.
    const unit = await terminal.must('cat /etc/systemd/system/flowprism.service');
    const setting = (key: string) => new RegExp(`^${key}=(.*)`, 'm').exec(unit)![1];
    const user = setting('User');
    await terminal.must(
      `install -d -o ${user} -m ${setting('StateDirectoryMode')} /var/lib/${setting('StateDirectory')}`,
    );
    const service = `setpriv --reuid ${user} --regid ${user} --clear-groups env -C / ${setting('ExecStart')}`;
    const plain = await reader.serve(service);

    await reader.follow('flowprism status');
    await terminal.must(`cp ${CLONE}/slices/bob.yaml /etc/flowprism/slices`);
    await reader.inline('flowprism check DIR', {}, { DIR: '/etc/flowprism/slices' });
    await reader.follow('set-controller');
    await terminal.until('flowprism usage --state /var/lib/flowprism', /bob +0000000000000001/);

    await terminal.must('cd /etc/flowprism');
    await reader.follow('openssl req');
    await reader.inline('chown flowprism');
    const { output } = await reader.inline('openssl x509', /Fingerprint=/);
    const pin = `  - { switch: 0x1, certificate: '${output.trim().split('=')[1]}' }`;
    const settings = [reader.example('tls:'), 'switches:', pin];
    await terminal.write('flowprism.yaml', (await terminal.must('cat flowprism.yaml')) + settings.join('\n'));
    await reader.interrupt(plain);
    await reader.serve(service);
    await terminal.until('flowprism usage --ca ca.pem', /bob +0000000000000001/);
    t.match(await terminal.must('ovs-vsctl get-controller br0'), /^ssl:/, 'the switch came back over TLS');

    await reader.follow('dump-flows', { 'dump-flows': /OFPST_FLOW reply/ });
    await terminal.must('export FLOWPRISM_CA=ca.pem');
    await reader.inline('flowprism status');
    await reader.inline('flowprism events', /0000000000000001/);
    await reader.inline('flowprism audit');
  },
};

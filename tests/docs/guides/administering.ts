/* The pages whose commands need a proxy, and at most one switch. */
import { type Guide, READY, type Reader } from '../reader.ts';

async function attachBridge({ machine, terminal }: Reader): Promise<void> {
  await machine.addBridge();
  await terminal.must('ovs-vsctl set-controller br0 tcp:127.0.0.1:6653');
  await terminal.until('flowprism switches', /0000000000000001/);
}

/** For a page with no guide of its own: the example slices are served, and `br0` is attached. */
export const plainGuide: Guide = {
  async read(reader) {
    await reader.serve();
    await attachBridge(reader);
  },
};

export const slices: Guide = {
  async read(reader) {
    const { terminal } = reader;
    await terminal.write('first/bob.yaml', reader.example('name: bob'));
    await terminal.must('flowprism check first');

    await terminal.must('cp -r slices sound && sed -i s/tcp_port/tcp_prot/ slices/bob.yaml');
    await terminal.write('slices/carol.yaml', 'flowspace:\n  - allow: udp,tp_dst=53');
    await reader.follow('flowprism check', { check: { exit: 1 } });
    await terminal.must('rm -r slices && mv sound slices');
    await reader.follow('flowprism explain');
    await reader.inline('flowprism check --schema');
    await terminal.must('grep -q flowspace schema/slice.schema.json');
  },
};

export const api: Guide = {
  needs: ['curl'],
  async read(reader, t) {
    const { terminal } = reader;
    await reader.serve();
    await attachBridge(reader);
    await reader.follow('curl', { curl: /"name":"bob"/ });
    const typed = await reader.follow('tokens create', { '# lists ids': /carol[^]*bob[^]*doug/ });
    const [carol, , doug] = typed.map(({ output }) => output.trim());
    const ID = /^(\w+) +carol/m.exec(await terminal.must('flowprism tokens'))![1]!;
    await reader.inline('flowprism tokens revoke ID', {}, { ID });
    t.equal((await terminal.type(`flowprism whoami --token ${carol}`)).code, 1, 'the token is revoked');
    await reader.follow('--dry-run');

    await terminal.must('cp -r slices example');
    await terminal.write('bob.yaml', reader.example('opt_in:'));
    await terminal.must(`flowprism slices put bob.yaml && export FLOWPRISM_TOKEN=${doug}`);
    await reader.inline('flowprism opt-in bob');
    t.match(await terminal.must('cat slices/bob.yaml'), /opt-in 10\.0\.0\.7/);
    await reader.inline('flowprism opt-out bob');
    t.notMatch(await terminal.must('cat slices/bob.yaml'), /10\.0\.0\.7/);
    await terminal.must('unset FLOWPRISM_TOKEN; flowprism slices put example/bob.yaml');

    const watch = await reader.inline('flowprism watch bob', { stays: true, prints: /bob/ });
    await reader.follow('flowprism fail');
    await terminal.printed(watch, /(failure[^]*){3}/);
  },
};

export const webConsole: Guide = {
  needs: ['curl'],
  async read(reader, t) {
    await reader.terminal.must('rm -r dist/console');
    await reader.inline('npm run build');
    await reader.serve();
    t.match(await reader.terminal.must('curl -f http://127.0.0.1:9653'), /<title>flowprism/);
  },
};

export const isolation: Guide = {
  async read(reader) {
    const { terminal } = reader;
    await terminal.write('limited/bob.yaml', `flowspace: [allow: all]\n${reader.example('limits:')}`);
    await terminal.write('flowprism.yaml', `slices: limited\n${reader.example('switches:')}`);
    await reader.serve();
    await attachBridge(reader);
    await terminal.until('ovs-vsctl --columns=type,external_ids list qos', /linux-htb\n.*flowprism/);
    await reader.inline('flowprism status');
  },
};

export const controllers: Guide = {
  async read(reader) {
    const { terminal } = reader;
    await terminal.write('outer/research.yaml', reader.example('127.0.0.1:6654'));
    await terminal.write('research/web.yaml', 'flowspace: [allow: { tcp_port: 80 }]');
    await reader.serve('flowprism serve --slices outer');
    await reader.machine.addBridge();
    await reader.follow('set-controller');
    await reader.follow('--slices research', { serve: { stays: true, prints: READY } });
    await terminal.until('flowprism usage --state .research', /web +0000000000000001/);
  },
};

export const cluster: Guide = {
  needs: ['etcd'],
  async read(reader) {
    await reader.machine.addBridge();
    await reader.follow('etcd --data-dir', { '--node n1': READY, '--node n2': READY });
    await reader.follow('flowprism apply', { apply: /3 added/ });
    await reader.terminal.until('flowprism nodes', /n1 +up[^]*n2 +up/);
    await reader.follow('set-controller');
    for (const node of ['n1', 'n2'])
      await reader.terminal.until(`flowprism usage --state ${node}`, /bob +0000000000000001/);
  },
};

const SAVED = {
  Slice: [{ name: 'old', controller_hostname: '127.0.0.1', controller_port: 7000 }],
  FlowSpaceRule: [{ id: 1, dpid: 'all_dpids', priority: 10, slice_action: [{ old: 4 }] }],
};

export const migration: Guide = {
  needs: ['openssl'],
  async read(reader, t) {
    const { terminal, machine } = reader;
    machine.addProgram('fvctl', 'NODE_EXTRA_CA_CERTS=$SSL_CERT_FILE exec node tests/docs/fvctl.js "$@"');
    await terminal.write('config.json', JSON.stringify(SAVED));
    const [, proxy] = await reader.follow('flowprism import', { serve: { stays: true, prints: READY } });
    await reader.inline('flowprism explain imported', /Owner: +old/);
    await reader.interrupt(proxy!);
    await reader.follow('flowprism serve &', { 'flowprism serve': READY });
    await reader.follow('add-slice');
    const owner = (port: number) =>
      terminal.must(`flowprism who-owns --switch 1 --packet in_port=3,tcp,tp_dst=${port}`);
    t.match(await owner(80), /Owner: +web/);
    t.match(await owner(22), /Owner: +old/, 'the imported slice is still served');
  },
};

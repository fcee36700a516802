import { appendFileSync, mkdirSync, renameSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PortReason } from '@flowprism/openflow';
import t from 'tap';
import { connectGuest, eventually, needs, startOvs, startProxy } from '../support/index.ts';

const USER = '10.0.0.5';
const production = { flowspace: [{ allow: 'all' }] };
const experiment = (user, ports = '1-3') =>
  `priority: 10\ntopology: [{switch: all, ports: [${ports}]}]\nflowspace:\n  - allow: { nw_src: ${user} }\n`;
t.jobs = 2;

for (const strategy of ['pipeline', 'flat']) {
  t.test(`a saved file takes effect: ${strategy}`, needs('ovs'), async (t) => {
    const proxy = await startProxy(t, {
      strategy,
      slices: { production, experiment: experiment('10.0.0.1') },
    });
    const s1 = await (await startOvs(t)).addSwitch('s1', { controllers: [proxy.target] });
    await proxy.ofctl('production', 1, 'add-flow', 'actions=output:2');
    await proxy.ofctl('experiment', 1, 'add-flow', 'actions=output:3');
    const [guest, bystander] = [
      await connectGuest(t, proxy, 'experiment', 1),
      await connectGuest(t, proxy, 'production', 1),
    ];

    const exitOf = async (user) => /output:(\d+)/.exec(await s1.trace(`in_port=1,udp,nw_src=${user}`))?.[1];
    const goesTo = (port, why) =>
      t.resolves(
        eventually(why, async () => (await exitOf(USER)) === String(port)),
        why,
      );
    const valid = (value) =>
      eventually(`validity ${value}`, async () => (await proxy.metric('flowprism_config_valid')) === value);
    const file = join(proxy.slicesDir, 'experiment.yaml');
    await goesTo(2, 'production has the user at first');

    proxy.writeSlice('experiment', experiment(USER));
    await goesTo(3, 'opting in, by a rename into place, extends the existing rule');

    const text = experiment('10.0.0.1');
    writeFileSync(file, text.slice(0, -6));
    await valid(0);
    t.equal(await exitOf(USER), '3', 'a half-written file leaves the last good policy');
    appendFileSync(file, text.slice(-6));
    await goesTo(2, 'opting out, once the file is whole, withdraws it');
    await valid(1);

    // As Kubernetes mounts a ConfigMap: the file is a link through a link, and only the inner one is swapped.
    const link = (target, path) => {
      symlinkSync(target, join(proxy.dir, 'link'));
      renameSync(join(proxy.dir, 'link'), path);
    };
    for (const [name, user] of Object.entries({ v1: USER, v2: '10.0.0.1' })) {
      mkdirSync(join(proxy.dir, name));
      writeFileSync(join(proxy.dir, name, 'experiment.yaml'), experiment(user));
    }
    link('v1', join(proxy.dir, 'current'));
    link('../current/experiment.yaml', file);
    await goesTo(3, 'a file replaced by a symlink');
    link('v2', join(proxy.dir, 'current'));
    await goesTo(2, 'a symlink swapped outside the folder');

    proxy.writeSlice('experiment', experiment(USER, '1, 3, 4'));
    const status = async (port) =>
      (await guest.next('portStatus', (message) => message.port.port === port)).reason;
    t.same([await status(2), await status(4)], [PortReason.DELETE, PortReason.ADD], 'ports come and go');
    await goesTo(3, 'the rule holds on the new ports');
    t.equal((await guest.flows()).length, 1);

    proxy.writeSlice('experiment', `enabled: false\n${experiment(USER)}`);
    await goesTo(2, 'a disabled slice stops forwarding');
    proxy.writeSlice('experiment', experiment(USER));
    await proxy.ofctl('experiment', 1, 'add-flow', 'actions=output:3');
    await goesTo(3, 'and can come back');
    rmSync(file);
    await goesTo(2, 'a removed slice stops forwarding');
    await eventually('its entries to go', async () => !(await s1.flows()).join().includes('output:3'));

    t.equal((await bystander.flows()).length, 1);
    t.same(bystander.inbox, [], 'production noticed nothing');
  });
}

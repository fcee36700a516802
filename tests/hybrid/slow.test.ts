/** Real switches behind control connections that lag and pause. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import type { AddressInfo, Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import type { Test } from 'tap';
import { eventually, needs } from '../support/index.ts';
import { startHybrid } from './rig.ts';

/** Passes bytes on in order, `lagMs` late. */
async function slowLine(t: Test, target: string) {
  const line = { lagMs: 0, target: '' };
  const join = (from: Socket, to: Socket) => {
    let turn: Promise<unknown> = Promise.resolve();
    from.on('data', (bytes) => (turn = Promise.all([turn, sleep(line.lagMs)]).then(() => to.write(bytes))));
    for (const event of ['error', 'close']) from.on(event, () => to.destroy());
  };
  const server = createServer({ noDelay: true }, (near) => {
    const far = connect({ host: '127.0.0.1', port: Number(target.split(':').at(-1)), noDelay: true });
    join(near, far);
    join(far, near);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  line.target = `tcp:127.0.0.1:${(server.address() as AddressInfo).port}`;
  return line;
}

t.setTimeout(240_000);

t.test('slow switches', needs('lab'), async (t) => {
  const names = Array.from({ length: 11 }, (_, i) => `h${i + 1}`);
  const bridgeOf = (i: number) => 1 + (i % 3);
  const rig = await startHybrid(t, {
    controller: [],
    switches: { s1: null, s2: null },
    bridges: { b1: { protocol: 'none' }, b2: { protocol: 'none' }, b3: { protocol: 'none' } },
    hosts: Object.fromEntries(names.map((name) => [name, null])),
    links: [
      ...names.map((name, i): [string, string] => [name, `b${bridgeOf(i)}`]),
      ['b1', 'b2'],
      ['b2', 'b3'],
      ['s1:1', 'b1'],
      ['s2:2', 'b2'],
      ['s2:3', 'b3'],
      ['s1:4', 's2:4'],
    ],
  });
  const { lab, controller } = rig;
  const lines = [await slowLine(t, rig.target), await slowLine(t, rig.target)];
  await Promise.all(lab.switches.map((each, i) => each.setControllers(lines[i].target)));
  await eventually('the region', () => controller.describeTopology().regions[0]?.ports.length === 3);

  await t.test('no host is ever placed at the wrong bridge', async (t) => {
    const places = new Map<number, Set<number>>();
    const { onChange } = controller.hosts;
    controller.hosts.onChange = (host) => {
      onChange(host);
      const port = controller.hosts.get(host)?.port.at(-1);
      if (port) places.set(host.ip, (places.get(host.ip) ?? new Set<number>()).add(Number(port)));
    };
    lines[0].lagMs = 600;
    rig.configure({ hybrid: { topology: { hosts: names.map((name) => ({ ip: lab.host(name).ip })) } } });
    await eventually('all hosts', () => places.size === names.length, { timeoutMs: 90_000 });
    lines[0].lagMs = 0;
    t.same(
      [...places].sort(([a], [b]) => a - b).map(([, ports]) => [...ports]),
      names.map((_, i) => [bridgeOf(i)]),
    );
  });

  await t.test('a pause of one switch moves no path and changes no rule', async (t) => {
    const via = [{ switch: 1, out: 4 }, 2];
    await controller.paths.submit({ name: 'p', from: '10.0.0.1', to: '10.0.0.3', via }, 'api', 30_000);
    await rig.becomes('p', 'active');
    const state = () => [controller.paths.moves, controller.rules.flowMods, controller.topology.digest];
    const before = state();
    lines[1].lagMs = 2500;
    await controller.switches.get(lab.switch('s2').dpid)!.barrier();
    t.same(state(), before);
  });
});

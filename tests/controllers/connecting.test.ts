/* How connections begin and end. Controllers and switches that cannot run here are scripted peers. */
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fileURLToPath } from 'node:url';
import { startOsKen } from '@flowprism/lab';
import { encode, flowMod, Framer, OF13 } from '@flowprism/openflow';
import t from 'tap';
import { LIMITS } from '../../packages/proxy/src/engine/limits.ts';
import { connectGuest, eventually, needs, startController, startOvs, startProxy } from '../support/index.ts';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const [HELLO, FEATURES_REQUEST, FEATURES_REPLY] = [0, 5, 6];

function onMessages(socket, handle) {
  const framer = new Framer(
    (_view, bytes, start, length) => void handle(bytes.subarray(start, start + length)),
  );
  socket.on('data', (chunk) => framer.push(chunk)).on('error', () => {});
}

/** Sends `hello` at once, or if it `waits` after the proxy's, which it answers as `answer` says. */
async function scripted(t, { hello, waits, answer }) {
  const controller = { calls: 0, replies: [] };
  const server = createServer((socket) => {
    controller.calls++;
    if (!waits) socket.write(hex(hello));
    onMessages(socket, (message) => {
      if (message[1] !== HELLO) return controller.replies.push(message);
      if (waits) socket.write(hex(hello));
      return answer(socket, message);
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  return Object.assign(controller, { target: `tcp:127.0.0.1:${server.address().port}` });
}

const asksFeatures = (version) => (socket) => socket.write(Buffer.of(version, 5, 0, 8, 0, 0, 0, 9));
const takesNoBody = (socket, hello) => (hello.length > 8 ? socket.destroy() : asksFeatures(1)(socket));

t.test('connecting', needs('ovs'), async (t) => {
  const proxy = await startProxy(t);
  const ovs = await startOvs(t);
  await ovs.addSwitch('s1', { dpid: 1, controllers: [proxy.target] });
  let slices = 0;
  const addSlice = (t, { target }, more = {}) => {
    const name = `slice${++slices}`;
    proxy.writeSlice(name, { controller: target, flowspace: [{ allow: { vlan_vid: slices } }], ...more });
    t.teardown(() => proxy.removeSlice(name));
    return name;
  };
  const linesOf = (name, text) => proxy.logs.filter(({ slice, msg }) => slice === name && text.test(msg));

  for (const [who, version, script] of [
    ['Floodlight 0.91 and POX up to eel', 1, { hello: '01000008 00000001', answer: takesNoBody }],
    ['the same, slow to speak', 1, { hello: '01000008 00000001', waits: true, answer: takesNoBody }],
    ['ONOS, which waits', 4, { hello: '04000010 00000001 00010008 00000012', waits: true }],
    ['Ryu, with no bitmap', 4, { hello: '04000008 00000001' }],
    ['Ryu, with every version', 4, { hello: '06000008 00000001' }],
    ['1.3 alone in a bitmap', 4, { hello: '04000010 00000001 00010008 00000010' }],
    ['1.0 and 1.4 in a bitmap', 1, { hello: '05000010 00000001 00010008 00000022' }],
  ]) {
    await t.test(`${who}: served at the first call`, async (t) => {
      const controller = await scripted(t, { answer: asksFeatures(version), ...script });
      const name = addSlice(t, controller);
      const reply = await eventually('the features', () => controller.replies[0]);
      t.same([reply[0], reply[1], controller.calls], [version, FEATURES_REPLY, 1]);
      const line = await proxy.logged(({ slice, msg }) => slice === name && msg === 'controller connected');
      t.equal(line.version, version === 1 ? '1.0' : '1.3');
    });
  }

  const failed = (socket) => socket.end(hex('05010011 00000001 00000000 6f6e6c791b'));
  for (const [who, script, reason] of [
    ['offers 1.2', { hello: '03000008 00000001', answer: () => {} }, /offers 1\.2$/],
    [
      'offers 1.4 and 1.5',
      { hello: '06000010 00000001 00010008 00000060', answer: () => {} },
      /offers 1\.4, 1\.5$/,
    ],
    [
      'refuses ours',
      { hello: '05000008 00000001', answer: failed },
      /refused OpenFlow 1\.3 \("only"\).*1\.4$/,
    ],
    [
      'hangs up',
      { hello: '01000008 00000001', answer: (socket) => socket.end() },
      /after HELLO.*offers 1\.0$/,
    ],
  ]) {
    await t.test(`a controller that ${who} was never connected, and purges nothing`, async (t) => {
      const controller = await scripted(t, script);
      const name = addSlice(t, controller, { on_disconnect: 'purge' });
      const guest = await connectGuest(t, proxy, name, 1);
      t.same(await guest.apply(flowMod()), []);
      const { calls } = controller;
      await eventually('a whole further call', () => controller.calls >= calls + 2);
      const line = await eventually('a warning', () => linesOf(name, /did not finish its handshake/)[0]);
      t.match(line.reason, /flowprism speaks OpenFlow 1\.0 and 1\.3; the peer offers/);
      t.match(line.reason, reason);
      t.same(linesOf(name, /^controller (dis)?connected/), []);
      t.equal((await guest.flows()).length, 1);
    });
  }

  await t.test('os-ken on 1.4 alone: the log names both sides', needs('os-ken'), async (t) => {
    const controller = await startOsKen(
      fileURLToPath(new URL('only_14.py', import.meta.url)),
      'os_ken.controller.ofp_handler',
    );
    t.teardown(() => controller.daemon.stop());
    const name = addSlice(t, controller);
    const line = await eventually('a warning', () => linesOf(name, /did not finish its handshake/)[0]);
    t.match(line.reason, /speaks OpenFlow 1\.0 and 1\.3; the peer offers 1\.4$/);
    t.same(linesOf(name, /^controller connected/), []);
  });

  await t.test('ovs-ofctl settles on a version at a management socket', async (t) => {
    const name = addSlice(t, {});
    for (const [offer, shown] of [
      ['OpenFlow10', /^OFPT_FEATURES_REPLY \(xid/],
      ['OpenFlow13', /^OFPT_FEATURES_REPLY \(OF1\.3\)/],
      ['OpenFlow10,OpenFlow12', /^OFPT_FEATURES_REPLY \(xid/],
      ['OpenFlow10,OpenFlow14', /^OFPT_FEATURES_REPLY \(xid/],
      ['OpenFlow10,OpenFlow13,OpenFlow15', /^OFPT_FEATURES_REPLY \(OF1\.3\)/],
    ]) {
      t.match(await proxy.ofctl(name, 1, 'show', '-O', offer), shown, offer);
    }
  });

  await t.test('an echo request in another version gets an error', async (t) => {
    const guest = await connectGuest(t, proxy, addSlice(t, {}), 1);
    const echo = hex('00020008 000000aa');
    guest.socket.write(echo);
    t.match(await guest.next('error'), { xid: 0xaa, kind: 'badRequest.badVersion', data: echo });
  });

  await t.test('a controller that dies while its requests wait is redialled', async (t) => {
    const controller = await startController(t);
    const name = addSlice(t, controller, { limits: { messages_per_second: 1 } });
    const first = await controller.switch(1);
    const request = encode(OF13, flowMod());
    first.socket.write(
      Buffer.concat(Array(Math.ceil((2 * LIMITS.delayedBytes) / request.length)).fill(request)),
    );
    const delayed = () => proxy.metric('flowprism_slice_delayed_bytes', { slice: name });
    await eventually('the proxy to stop reading', async () => (await delayed()) > LIMITS.delayedBytes);
    first.socket.resetAndDestroy();
    await proxy.logged(({ slice, msg }) => slice === name && msg === 'controller disconnected');
    t.not(await controller.switch(1), first);
  });

  for (const waits of [false, true]) {
    await t.test(`a 1.0 switch that ${waits ? 'waits' : 'speaks first'} gets a bare HELLO`, async (t) => {
      const socket = connect(proxy.port, '127.0.0.1');
      t.teardown(() => socket.destroy());
      const messages = [];
      onMessages(socket, (message) => messages.push(message));
      if (waits) await eventually('a HELLO', () => messages[0]);
      socket.write(hex('01000008 00000001'));
      await eventually('a request', () =>
        messages.some(([version, type]) => version === 1 && type === FEATURES_REQUEST),
      );
      t.same([messages[0][1], messages[0].length], [HELLO, 8]);
    });
  }
});

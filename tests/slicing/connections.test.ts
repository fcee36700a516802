import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { decode, encode, flowMod, Framer, OF10, OF13 } from '@flowprism/openflow';
import t from 'tap';
import { connectGuest, eventually, needs, startController, startOvs, startProxy } from '../support/index.ts';

const ALL = { flowspace: [{ allow: 'all' }] };
const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');

/** Keeps each message that comes, as bytes. */
function collect(t, socket) {
  const messages = [];
  const framer = new Framer(
    (_view, bytes, start, length) => void messages.push(bytes.subarray(start, start + length)),
  );
  socket.on('data', (chunk) => framer.push(chunk)).on('error', () => {});
  t.teardown(() => socket.destroy());
  return { socket, messages, closed: new Promise((resolve) => socket.on('close', resolve)) };
}

/** A switch that sends its features and answers nothing else. */
async function mute(t, proxy, dpid) {
  const peer = collect(t, connect(proxy.port, '127.0.0.1'));
  peer.socket.write(hex('01000008 00000000'));
  await eventually('a features request', () => peer.messages.some((bytes) => bytes[1] === 5));
  const features = { buffers: 0, tables: 1, auxiliaryId: 0, capabilities: 0, actions: 0, ports: [] };
  peer.socket.write(encode(OF10, { type: 'featuresReply', xid: 2, dpid: BigInt(dpid), ...features }));
  return peer;
}

t.test('connections', needs('ovs'), async (t) => {
  const proxy = await startProxy(t, { slices: { a: ALL } });
  const ovs = await startOvs(t);
  await ovs.addSwitch('s1', {
    dpid: 1,
    openflow: ['1.0', '1.2', '1.3', '1.5'],
    ports: 2,
    controllers: [proxy.target],
  });
  const bystander = await connectGuest(t, proxy, 'a', 1);

  await t.test(
    'Open vSwitch with many versions settles on 1.3, and the log says which strategy and why',
    async (t) => {
      t.match(await proxy.logged(/switch connected/), {
        version: '1.3',
        strategy: 'pipeline',
        because: /writable metadata/,
      });
      t.equal(await proxy.metric('flowprism_switches_connected'), 1);
      for (const path of ['healthz', 'readyz']) t.equal((await fetch(`${proxy.url}/${path}`)).status, 200);
    },
  );

  for (const [offer, hello, version] of [
    ['1.5 alone', '06000008 00000001', OF13],
    ['1.3 with no bitmap', '04000008 00000001', OF13],
    ['1.0 and 1.2 in a bitmap', '03000010 00000001 00010008 0000000a', OF10],
    ['1.2', '03000008 00000001', undefined],
    ['1.4 and 1.5 in a bitmap', '06000010 00000001 00010008 00000060', undefined],
    ['no HELLO', '04050008 00000001', undefined],
  ]) {
    await t.test(`a switch offers ${offer}`, async (t) => {
      const { socket, messages, closed } = collect(t, connect(proxy.port, '127.0.0.1'));
      socket.write(hex(hello));
      const answer = await eventually('an answer', () => messages[1]);
      if (version) return void t.equal(answer[0], version);
      t.match(decode(answer[0], answer), { type: 'error', kind: 'helloFailed.incompatible' });
      await closed;
    });
  }

  await t.test('broken framing closes that connection alone; a wrong message gets an error', async (t) => {
    const guest = await connectGuest(t, proxy, 'a', 1);
    guest.socket.write(hex('040e0010 000000aa 0000000000000000 01050008 000000bb'));
    t.match(await guest.next('error'), { xid: 0xaa, kind: 'badRequest.badLen' });
    t.match(await guest.next('error'), { xid: 0xbb, kind: 'badRequest.badVersion' });
    guest.socket.write(hex('040e0004'));
    await eventually('the connection to close', () => guest.closed);
  });

  await t.test(
    'a switch that answers no optional request is served; its new connection replaces the old',
    async (t) => {
      const old = await mute(t, proxy, 9);
      const before = await connectGuest(t, proxy, 'a', 9, OF10);
      t.same(await before.apply(flowMod()), []);
      t.equal((await before.flows()).length, 1);
      await mute(t, proxy, 9);
      await old.closed;
      await eventually('its guests to be told', () => before.closed);
      t.same(await (await connectGuest(t, proxy, 'a', 9)).flows(), []);
      t.equal(await proxy.metric('flowprism_switches_connected'), 2);
    },
  );

  await t.test(
    'a new slice is dialled at once, hears HELLO first, and is dialled again after a hang-up',
    async (t) => {
      const calls = [];
      const server = createServer((socket) => calls.push(collect(t, socket)));
      await once(server.listen(0, '127.0.0.1'), 'listening');
      t.teardown(() => void server.close());
      const controller = `tcp:127.0.0.1:${server.address().port}`;
      proxy.writeSlice('b', { controller, priority: 1, flowspace: [{ allow: 'udp' }] });
      t.match(decode(OF13, await eventually('a HELLO', () => calls[0]?.messages[0])), { type: 'hello' });
      calls[0].socket.destroy();
      await eventually('a second call', () => calls[1]);

      const moved = await startController(t);
      proxy.writeSlice('b', { controller: moved.target, priority: 1, flowspace: [{ allow: 'udp' }] });
      await moved.switch(1);
      await Promise.all(calls.map((call) => call.closed));
    },
  );

  await t.test('echoes are answered while requests wait for their limit', async (t) => {
    proxy.writeSlice('c', {
      priority: 2,
      flowspace: [{ allow: 'icmp' }],
      limits: { messages_per_second: 1 },
    });
    const guest = await connectGuest(t, proxy, 'c', 1);
    for (let priority = 1; priority <= 200; priority++) guest.send(flowMod({ priority }));
    const data = Buffer.from('still there?');
    t.match(await guest.request({ type: 'echoRequest', data }), { type: 'echoReply', data });
    t.ok((await proxy.metric('flowprism_slice_rules', { slice: 'c' })) < 100);
  });

  t.same(await bystander.apply(flowMod()), [], 'a guest that did nothing wrong was left alone');
  t.notMatch(proxy.output, /internal error/);
});

import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import type { AddressInfo, Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { encode, OF13 } from '@flowprism/openflow';
import t from 'tap';
import type { Test } from 'tap';
import { Channel } from '../../src/runtime/connections/channel.ts';
import { Flusher } from '../../src/runtime/connections/flusher.ts';
import { LendingSocket, READ_BYTES } from '../../src/runtime/connections/lending-socket.ts';
import { createLogger } from '../../src/runtime/log.ts';

const MESSAGES = 200_000;
const MESSAGE_BYTES = 8;
const PER_READ = READ_BYTES / MESSAGE_BYTES;

/** A channel whose peer sends numbered messages all at once. `heard` gets each number. */
async function flooded(
  t: Test,
  adopt: (socket: Socket) => Socket,
  heard: (xid: number) => void,
): Promise<Channel> {
  const server = createServer({ pauseOnConnect: true });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const peer = connect((server.address() as AddressInfo).port, '127.0.0.1').resume();
  const [accepted] = (await once(server, 'connection')) as [Socket];
  const flood = Buffer.alloc(MESSAGES * MESSAGE_BYTES, encode(OF13, { type: 'barrierRequest', xid: 0 }));
  for (let xid = 0; xid < MESSAGES; xid++) flood.writeUInt32BE(xid, xid * MESSAGE_BYTES + 4);
  peer.write(Buffer.concat([encode(OF13, { type: 'hello', xid: 0 }), flood]));
  const channel = new Channel(
    adopt(accepted),
    'peer',
    {
      opened() {},
      drained() {},
      closed() {},
      message: (view, _bytes, start) => heard(view.getUint32(start + 4)),
    },
    { flusher: new Flusher(), log: createLogger('silent') },
  );
  t.teardown(() => {
    channel.close('the test is over');
    peer.destroy();
    server.close();
  });
  return channel;
}

const SOCKETS = {
  'a lending socket': (socket: Socket) => LendingSocket.adopt(socket),
  'an ordinary socket': (socket: Socket) => socket.resume(),
};

for (const [kind, adopt] of Object.entries(SOCKETS)) {
  await t.test(`a flood on ${kind} arrives whole, a little in each turn of the event loop`, async (t) => {
    const heard: number[] = [];
    await flooded(t, adopt, (xid) => heard.push(xid));
    let most = 0;
    while (heard.length < MESSAGES) {
      const before = heard.length;
      await new Promise(setImmediate);
      most = Math.max(most, heard.length - before);
    }
    t.ok(most <= 3 * PER_READ, `${most} messages in one turn`);
    t.ok(heard.every((xid, index) => xid === index));
  });

  await t.test(`${kind} that is held in a flood is not read until it is let go`, async (t) => {
    let count = 0;
    const channel: Channel = await flooded(t, adopt, () => {
      if (++count === 5 * PER_READ) channel.hold(true);
    });
    while (count < 5 * PER_READ) await sleep(5);
    await sleep(100);
    t.ok(count <= 6 * PER_READ);
    channel.hold(false);
    while (count < MESSAGES) await sleep(5);
    t.equal(count, MESSAGES);
  });
}

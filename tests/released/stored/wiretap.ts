import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { decode, Framer, type Message, type Version } from '@flowprism/openflow';
import type { Scope } from '../release.ts';

export interface Wiretap {
  /** What a switch or an agent takes in place of the proxy's address. */
  readonly target: string;
  readonly fromProxy: Buffer[];
  readonly toProxy: Buffer[];
}

export const read = (bytes: Buffer): Message => decode(bytes[0] as Version, bytes);

export function onMessages(socket: Socket, hear: (bytes: Buffer) => void): void {
  const framer = new Framer((_view, bytes, start, length) => {
    hear(Buffer.from(bytes.subarray(start, start + length)));
  });
  socket.on('data', (chunk) => framer.push(chunk));
}

/** Relays to the proxy's switch port, and keeps each message. */
export async function wiretap(scope: Scope, port: number): Promise<Wiretap> {
  const [fromProxy, toProxy]: Buffer[][] = [[], []];
  const relay = (from: Socket, to: Socket, kept: Buffer[]) => {
    onMessages(from, (bytes) => kept.push(bytes));
    from.setNoDelay(true).pipe(to);
    from.on('error', () => to.destroy());
    scope.teardown(() => void from.destroy());
  };
  const server = createServer((device) => {
    const proxy = connect(port, '127.0.0.1');
    relay(device, proxy, toProxy);
    relay(proxy, device, fromProxy);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  scope.teardown(() => void server.close());
  return { target: `tcp:127.0.0.1:${(server.address() as AddressInfo).port}`, fromProxy, toProxy };
}

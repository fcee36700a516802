/**
 * Connections between nodes are TLS with a key that they all get from etcd, so each end proves itself
 * and no certificate is needed. The key's identity, which the handshake covers, says what a connection is for.
 */
import { connect, createServer } from 'node:tls';
import type { Server, TLSSocket } from 'node:tls';
import type { Address } from '../../../runtime/config/address.ts';

/** TLS 1.3 would let a server with any trusted certificate stand in for the key. */
const SUITE = {
  ciphers: 'ECDHE-PSK-CHACHA20-POLY1305',
  minVersion: 'TLSv1.2',
  maxVersion: 'TLSv1.2',
} as const;
const HANDSHAKE_MS = 5_000;
const KEEP_ALIVE_MS = 10_000;
const PROTOCOL = 'flowprism1';

const KINDS = ['link', 'hybrid', 'router'] as const;

/** A link from the node of this name, a switch's connection to this hybrid slice, or the router at this address. */
export type Purpose = readonly [kind: (typeof KINDS)[number], name: string];

export function createPeerServer(key: Buffer, accept: (socket: TLSSocket, purpose: Purpose) => void): Server {
  const purposes = new WeakMap<TLSSocket, Purpose>();
  const pskCallback = (socket: TLSSocket, identity: string) => {
    const [protocol, word, name] = identity.split(' ');
    const kind = KINDS.find((each) => each === word);
    if (protocol !== PROTOCOL || !kind || !name) return null;
    purposes.set(socket, [kind, name]);
    return key;
  };
  const server = createServer({ ...SUITE, pskCallback, handshakeTimeout: HANDSHAKE_MS }, (socket) => {
    // A resumed session has shown no identity.
    const purpose = purposes.get(socket);
    if (purpose) accept(tune(socket), purpose);
    else socket.destroy();
  });
  return server.on('tlsClientError', (_, socket) => socket.destroy());
}

/** What is written before `secureConnect` waits for it. */
export function dialPeer(address: Address, key: Buffer, purpose: Purpose): TLSSocket {
  const socket = connect({
    ...address,
    ...SUITE,
    pskCallback: () => ({ psk: key, identity: [PROTOCOL, ...purpose].join(' ') }),
    checkServerIdentity: () => undefined,
  });
  socket.setTimeout(HANDSHAKE_MS, () => socket.destroy(new Error('connecting timed out')));
  return tune(socket.once('secureConnect', () => socket.setTimeout(0)));
}

function tune(socket: TLSSocket): TLSSocket {
  return socket
    .setNoDelay(true)
    .setKeepAlive(true, KEEP_ALIVE_MS)
    .on('error', () => {});
}

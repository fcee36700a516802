import { createServer } from 'node:net';
import type { Server, Socket } from 'node:net';
import { createServer as createTlsServer } from 'node:tls';
import { LendingSocket } from './connections/lending-socket.ts';
import { LIMITS } from '../engine/limits.ts';
import type { Proxy } from './proxy.ts';
import { formatAddress } from './config/address.ts';

const peerOf = (socket: Socket) =>
  formatAddress({ host: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 });

/** The port that switches connect to: plain, or with `tls.switches` only for certificates of that authority. */
export function createSwitchPort(proxy: Proxy): Server {
  const { switches: material } = proxy.settings.tls;
  if (!material) {
    return createServer({ pauseOnConnect: true }, (accepted) => {
      const socket = LendingSocket.adopt(accepted);
      proxy.accept(socket, peerOf(socket));
    });
  }
  const options = {
    ...material,
    requestCert: true,
    rejectUnauthorized: true,
    handshakeTimeout: LIMITS.handshakeMs,
  };
  const server = createTlsServer(options, (socket) => proxy.accept(socket, peerOf(socket)));
  server.maxConnections = LIMITS.switches + LIMITS.handshakes;
  return server.on('tlsClientError', (error: Error & { reason?: string }, socket) => {
    const cause = socket.authorizationError ?? error.reason ?? error.message;
    proxy.warnings.warn(
      'tls',
      { cause },
      'a switch failed the TLS handshake; it needs ssl: and a certificate signed by tls.switches.ca',
    );
    socket.destroy();
  });
}

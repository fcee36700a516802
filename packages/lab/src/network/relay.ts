import { spawn } from 'node:child_process';
import { type AddressInfo, connect, type Server, type Socket } from 'node:net';
import { toolEnv } from '../processes/command.ts';
import type { Namespace } from './sandbox.ts';

/*
 * A socket stays in the network namespace in which it was made. So a short-lived process listens inside the
 * lab and hands its socket over; this process accepts on it, and dials the real address from outside.
 * The caller's network gets no interface, address or route.
 */
const LISTEN = `
const server = require('net').createServer();
server.once('error', () => server.listen(0, '127.0.0.1'));
server.on('listening', () => process.send('listening', server, () => server.close()));
server.listen(Number(process.argv[1]), '127.0.0.1');
process.on('message', () => {});`;

/** Carries TCP connections from 127.0.0.1 inside a namespace to an address of the caller's. */
export class Relay {
  private readonly sockets = new Set<Socket>();

  static async open(namespace: Namespace, host: string, port: number): Promise<Relay> {
    const [program, ...args] = [...namespace.entry('/'), process.execPath, '-e', LISTEN, String(port)];
    const child = spawn(program, args, {
      stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
      env: toolEnv({ NODE_OPTIONS: '' }),
    });
    let complaint = '';
    child.stderr!.on('data', (text: Buffer) => (complaint += text.toString()));
    return new Promise((resolve, reject) => {
      child.on('error', reject);
      child.on('exit', () => reject(new Error(`cannot relay to ${host}:${port}: ${complaint.trim()}`)));
      child.once('message', (_, server) => {
        resolve(new Relay(server as Server, host, port));
        child.disconnect();
      });
    });
  }

  private constructor(
    private readonly server: Server,
    host: string,
    port: number,
  ) {
    server.on('connection', (inner) => {
      const outer = connect({ host, port });
      this.join(inner, outer);
      this.join(outer, inner);
    });
  }

  /** The port inside: the same as outside, unless that was taken. */
  get port(): number {
    return (this.server.address() as AddressInfo).port;
  }

  close(): void {
    this.server.close();
    for (const socket of this.sockets) socket.destroy();
  }

  private join(from: Socket, to: Socket): void {
    this.sockets.add(from);
    from.setNoDelay(true).pipe(to);
    from.on('error', () => to.destroy());
    from.on('close', () => {
      this.sockets.delete(from);
      to.destroySoon();
    });
  }
}

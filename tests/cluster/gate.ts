import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import type { AddressInfo, Socket } from 'node:net';
import type { Test } from 'tap';

/** Stands before a port on loopback, and can refuse its clients or be slow to pass on what they send. */
export class Gate {
  /** By how much a client's bytes come late. Their order stays. */
  delayOf: (chunk: Buffer) => number | Promise<unknown> = () => 0;
  private open = true;
  private readonly clients = new Set<Socket>();
  private readonly server = createServer((client) => (this.open ? this.pass(client) : client.destroy()));

  private constructor(private readonly port: number) {}

  static async before(t: Test, port: number, own = { host: '127.0.0.1', port: 0 }): Promise<Gate> {
    const gate = new Gate(port);
    await once(gate.server.listen(own), 'listening');
    t.teardown(() => void (gate.shut(), gate.server.close()));
    return gate;
  }

  get target(): string {
    return `tcp:127.0.0.1:${(this.server.address() as AddressInfo).port}`;
  }

  shut(): void {
    this.open = false;
    for (const client of this.clients) client.destroy();
  }

  reopen(): void {
    this.open = true;
  }

  private pass(client: Socket): void {
    const onward = connect(this.port, '127.0.0.1');
    let last: Promise<unknown> = Promise.resolve();
    this.clients.add(client);
    onward.on('error', () => {}).on('close', () => client.destroy());
    onward.pipe(client);
    client.on('error', () => {}).on('close', () => (onward.destroy(), this.clients.delete(client)));
    client.on('data', (chunk) => {
      const delay = this.delayOf(chunk);
      const due = typeof delay === 'number' ? new Promise((done) => setTimeout(done, delay)) : delay;
      last = Promise.all([last, due]).then(() => onward.write(chunk));
    });
  }
}

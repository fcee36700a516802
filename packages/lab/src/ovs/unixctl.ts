import { once } from 'node:events';
import { connect, type Socket } from 'node:net';

interface Waiter {
  command: string;
  resolve(result: string): void;
  reject(error: Error): void;
}

/** `ovs-appctl` over one lasting connection: a call costs a round trip instead of a process. Calls may overlap. */
export class Unixctl {
  private readonly waiters: Waiter[] = [];
  private text = '';
  private scanned = 0;
  private quoted = false;

  static async connect(path: string): Promise<Unixctl> {
    const socket = connect(path);
    await once(socket, 'connect');
    return new Unixctl(socket);
  }

  private constructor(private readonly socket: Socket) {
    socket.setEncoding('utf8');
    socket.on('data', (text: string) => this.receive(text));
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      for (const { command, reject } of this.waiters.splice(0)) {
        reject(new Error(`${command}: ovs-vswitchd closed its control socket`));
      }
    });
  }

  call(command: string, ...params: string[]): Promise<string> {
    return new Promise((resolve, reject) => {
      if (this.socket.destroyed) return reject(new Error(`${command}: ovs-vswitchd has stopped`));
      this.waiters.push({ command, resolve, reject });
      this.socket.write(JSON.stringify({ id: 0, method: command, params }));
    });
  }

  close(): void {
    this.socket.destroy();
  }

  /** Replies are flat JSON objects, in the order of the calls, with nothing between them. */
  private receive(chunk: string): void {
    this.text += chunk;
    while (this.scanned < this.text.length) {
      const character = this.text[this.scanned++];
      if (character === '\\') this.scanned++;
      else if (character === '"') this.quoted = !this.quoted;
      else if (character === '}' && !this.quoted) {
        const reply = JSON.parse(this.text.slice(0, this.scanned)) as {
          result: string;
          error: string | null;
        };
        this.text = this.text.slice(this.scanned);
        this.scanned = 0;
        const waiter = this.waiters.shift()!;
        if (reply.error) waiter.reject(new Error(`${waiter.command}: ${reply.error.trim()}`));
        else waiter.resolve(reply.result);
      }
    }
  }
}

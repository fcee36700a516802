import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { eventually } from '@flowprism/lab';
import * as of from '@flowprism/openflow';

const PATIENCE_MS = 30_000;

/** A controller's connection to a management socket, of a bridge or of a slice: both are driven alike. */
export class Channel {
  readonly packetIns: of.PacketIn[] = [];
  readonly removals: of.FlowRemoved[] = [];
  private readonly waiting = new Map<number, (message: of.Message | Error) => void>();
  private xid = 0;

  static async open(path: string, version: of.Version): Promise<Channel> {
    const socket = connect(path);
    await once(socket, 'connect');
    const channel = new Channel(socket, version);
    socket.write(of.encode(version, { type: 'hello', xid: 0, versions: [version] }));
    // Open vSwitch sends no events on a management socket until it has a miss length.
    await channel.submit([{ type: 'setConfig', xid: 0, flags: 0, missSendLen: of.WHOLE_PACKET }]);
    return channel;
  }

  private constructor(
    private readonly socket: Socket,
    readonly version: of.Version,
  ) {
    const framer = new of.Framer((_view, bytes, start, length) =>
      this.receive(of.decode(version, bytes.subarray(start, start + length))),
    );
    socket.on('data', (chunk) => framer.push(chunk));
    socket.on('error', () => socket.destroy());
    socket.on('close', () => this.waiting.forEach((tell) => tell(new Error('the connection closed'))));
  }

  get closed(): boolean {
    return this.socket.destroyed;
  }

  /** Sends the messages and a barrier at once. Returns, for each, the error that it got, if any. */
  async submit(messages: (of.Message | Buffer)[]): Promise<(of.ErrorMessage | undefined)[]> {
    const errors = messages.map(() => undefined);
    const first = this.xid + 1;
    const batch = messages.map((message, index) =>
      this.stamp(message, (reply) => reply.type === 'error' && (errors[index] ??= reply)),
    );
    this.socket.write(Buffer.concat(batch));
    await this.ask({ type: 'barrierRequest', xid: 0 });
    batch.forEach((_, index) => this.waiting.delete(first + index));
    return errors;
  }

  /** The parts of the reply. An error is thrown. */
  ask(request: of.Message): Promise<of.Message[]> {
    return new Promise((resolve, reject) => {
      if (this.closed) return reject(new Error('the connection is closed'));
      const parts = [];
      const timer = setTimeout(() => reject(new Error(`no answer to ${of.describe(request)}`)), PATIENCE_MS);
      const bytes = this.stamp(request, (reply) => {
        parts.push(reply);
        if (reply.more) return;
        clearTimeout(timer);
        this.waiting.delete(reply.xid);
        if (reply instanceof Error) reject(reply);
        else if (reply.type === 'error') reject(new Error(`${reply.kind} for ${of.describe(request)}`));
        else resolve(parts);
      });
      this.socket.write(bytes);
    });
  }

  /** The entries of a statistics reply, or else its body in a list. */
  async stats(body: of.StatsRequestBody) {
    const parts = await this.ask({ type: 'statsRequest', xid: 0, more: false, body });
    return parts.flatMap((part) => part.body.entries ?? [part.body]);
  }

  flows(filter: Partial<of.FlowFilter> = {}, kind: 'flow' | 'aggregate' = 'flow'): Promise<of.FlowStats[]> {
    return this.stats({ ...of.flowMod({ tableId: of.ALL_TABLES }), ...filter, kind });
  }

  async ports(): Promise<of.PortDesc[]> {
    if (this.version === of.OF13) return this.stats({ kind: 'portDesc' });
    return (await this.ask({ type: 'featuresRequest', xid: 0 }))[0].ports;
  }

  /** Gives events time to arrive. The caller's comparison says which did not. */
  async awaitEvents(enough: () => boolean): Promise<void> {
    await this.submit([]);
    await eventually('events', enough, { timeoutMs: process.env.CI ? PATIENCE_MS : 3000 }).catch(() => {});
  }

  close(): void {
    this.socket.destroy();
  }

  private stamp(message, onReply): Buffer {
    const bytes = Buffer.isBuffer(message) ? Buffer.from(message) : of.encode(this.version, message);
    bytes.writeUInt32BE(++this.xid, 4);
    this.waiting.set(this.xid, onReply);
    return bytes;
  }

  private receive(message: of.Message): void {
    if (message.type === 'packetIn') this.packetIns.push(message);
    else if (message.type === 'flowRemoved') this.removals.push(message);
    else if (message.type === 'echoRequest')
      this.socket.write(of.encode(this.version, { ...message, type: 'echoReply' }));
    else if (message.type !== 'hello' && message.type !== 'portStatus')
      this.waiting.get(message.xid)?.(message);
  }
}

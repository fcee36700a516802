/** Stands between Open vSwitch and the proxy. It gives the switch another make's habits, and pauses or cuts the connection. */
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import * as of from '@flowprism/openflow';
import type { Dice } from '../packets.ts';

const { HELLO, ECHO_REQUEST, ECHO_REPLY } = of.MessageType13;
const REDIAL_MS = 20;
const OWN_XID = 0xfffffff0;
const PAUSE_CHANCE = 0.004;

/** What a habit can do with a message. A habit that does nothing with one swallows it. */
export interface Ends {
  toSwitch(message: of.Message | Buffer): void;
  toProxy(message: of.Message | Buffer): void;
  /** Answers a request with an error. */
  refuse(kind: of.ErrorKind, request: Buffer): void;
  /** Notes something that the proxy should have known not to send. */
  complain(what: string): void;
}

/** Each handler returns the message to pass on, or undefined if it has dealt with it. */
export interface Habit {
  request?(message: of.Message, ends: Ends, raw: Buffer): of.Message | undefined;
  reply?(message: of.Message, ends: Ends): of.Message | undefined;
  /** The last touch to a message for the proxy, for what the model cannot say. */
  wire?(bytes: Buffer): void;
  buffer?(id: number): of.PacketIn | undefined;
}

/** After this many messages in either direction the connection is cut; or, with `stallMs`, it stands still for that long. */
export interface Cut {
  after: number;
  stallMs?: number;
}

/** One direction of the connection. A message that is held up holds up all behind it. */
class Line {
  private readonly queue: { bytes: Buffer; waitMs: number }[] = [];
  private timer?: NodeJS.Timeout;

  constructor(private readonly deliver: (bytes: Buffer) => void) {}

  push(bytes: Buffer, waitMs: number): void {
    this.queue.push({ bytes, waitMs });
    if (!this.timer) this.run();
  }

  clear(): void {
    clearTimeout(this.timer);
    this.timer = undefined;
    this.queue.length = 0;
  }

  private run(): void {
    this.timer = undefined;
    while (this.queue[0]?.waitMs === 0) this.deliver(this.queue.shift().bytes);
    if (this.queue.length === 0) return;
    this.timer = setTimeout(() => this.run(), this.queue[0].waitMs);
    this.queue[0].waitMs = 0;
  }
}

export class Shim {
  readonly complaints: string[] = [];
  readonly counts = { pauses: 0, stalls: 0, cuts: 0 };
  /** The first is counted from now, and each other from the start of the connection that follows. */
  plan: Cut[] = [];
  /** The connection to the proxy, while there is one. Each has a socket of its own. */
  proxy?: Socket;
  private stopped = false;
  private readonly down = new Line((bytes) => this.pass(() => this.request(bytes)));
  private readonly up = new Line((bytes) => this.pass(() => this.write(this.proxy, bytes)));

  /** It uses the bridge's management socket, so that it need not wait for Open vSwitch to redial. */
  static async start(
    bridge: string,
    port: number,
    version: of.Version,
    habits: Habit[],
    dice: Dice,
  ): Promise<Shim> {
    const socket = connect(bridge);
    await once(socket, 'connect');
    return new Shim(socket, port, version, habits, dice);
  }

  private constructor(
    private readonly bridge: Socket,
    private readonly port: number,
    private readonly version: of.Version,
    private readonly habits: Habit[],
    private readonly dice: Dice,
  ) {
    bridge.on('error', () => {});
    this.read(bridge, (bytes) => this.reply(bytes));
    this.ends.toSwitch({ type: 'hello', xid: 0 });
    // Open vSwitch sends no events on a management socket until it has a miss length.
    this.ends.toSwitch({ type: 'setConfig', xid: 0, flags: 0, missSendLen: of.WHOLE_PACKET });
    this.redial();
  }

  /** Whatever is on its way is lost. The shim dials again once the proxy has hung up too. */
  cut(): void {
    this.plan.shift();
    this.counts.cuts++;
    this.detach()?.end();
  }

  /** The whole of a packet that waits in a buffer. */
  frameIn(bufferId: number): Buffer | undefined {
    return this.habits.find((habit) => habit.buffer)?.buffer(bufferId)?.data;
  }

  stop(): void {
    this.stopped = true;
    this.detach()?.destroy();
    this.bridge.destroy();
  }

  private readonly ends: Ends = {
    toSwitch: (message) => this.write(this.bridge, this.bytesOf(message)),
    toProxy: (message) => {
      const bytes = this.bytesOf(message);
      for (const habit of this.habits) habit.wire?.(bytes);
      if (this.proxy) this.up.push(bytes, this.pause());
    },
    refuse: (kind, data) => this.ends.toProxy({ type: 'error', xid: data.readUInt32BE(4), kind, data }),
    complain: (what) => void this.complaints.push(what),
  };

  private detach(): Socket | undefined {
    const { proxy } = this;
    this.proxy = undefined;
    this.up.clear();
    this.down.clear();
    return proxy;
  }

  /** The answers to the last connection's requests come before the reply to this barrier. */
  private redial(): void {
    if (!this.stopped) this.ends.toSwitch({ type: 'barrierRequest', xid: OWN_XID });
  }

  private dial(): void {
    const socket = connect(this.port, '127.0.0.1').setNoDelay(true);
    socket.on('error', () => {});
    socket.on('connect', () => {
      if (this.stopped) return socket.destroy();
      this.proxy = socket;
      this.ends.toProxy({ type: 'hello', xid: 0 });
    });
    socket.on('close', () => {
      if (this.proxy === socket) this.detach();
      setTimeout(() => this.redial(), REDIAL_MS);
    });
    this.read(socket, (bytes) => this.proxy === socket && this.down.push(bytes, this.pause()));
  }

  private pause(): number {
    const [cut] = this.plan;
    if (cut?.stallMs && cut.after <= 1) {
      this.counts.stalls++;
      this.plan.shift();
      return cut.stallMs;
    }
    if (cut?.stallMs) cut.after--;
    if (!this.dice.chance(PAUSE_CHANCE)) return 0;
    this.counts.pauses++;
    return 1 + this.dice.below(this.dice.pick([5, 5, 40, 400]));
  }

  private pass(deliver: () => void): void {
    const [cut] = this.plan;
    if (cut && !cut.stallMs && cut.after-- <= 0) this.cut();
    else deliver();
  }

  private request(raw: Buffer): void {
    if (raw[1] === HELLO) return;
    let message = of.decode(this.version, raw);
    const original = message;
    for (const habit of this.habits)
      if (message && habit.request) message = habit.request(message, this.ends, raw);
    if (message) this.ends.toSwitch(message === original ? raw : message);
  }

  private reply(raw: Buffer): void {
    if (raw[1] === ECHO_REQUEST) return this.ends.toSwitch(raw.fill(ECHO_REPLY, 1, 2));
    if (raw.readUInt32BE(4) === OWN_XID) return this.dial();
    if (raw[1] === HELLO || !this.proxy) return;
    // Listings are most of the traffic, and only `wire` changes them.
    const statsReply =
      this.version === of.OF10 ? of.MessageType10.STATS_REPLY : of.MessageType13.MULTIPART_REPLY;
    if (raw[1] === statsReply && raw.readUInt16BE(8) === of.StatsType.flow) return this.ends.toProxy(raw);
    let message = of.decode(this.version, raw);
    const original = message;
    for (const habit of this.habits) if (message && habit.reply) message = habit.reply(message, this.ends);
    if (message) this.ends.toProxy(message === original ? raw : message);
  }

  private read(socket: Socket, take: (bytes: Buffer) => unknown): void {
    const framer = new of.Framer(
      (_view, bytes, start, length) => void take(bytes.subarray(start, start + length)),
    );
    socket.on('data', (chunk) => framer.push(chunk));
  }

  private write(socket: Socket, bytes: Buffer): void {
    if (socket.writableCorked === 0) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    socket.write(bytes);
  }

  private bytesOf(message: of.Message | Buffer): Buffer {
    return Buffer.isBuffer(message) ? message : of.encode(this.version, message);
  }
}

import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import * as of from '@flowprism/openflow';
import fc from 'fast-check';
import { messages } from '../../packages/openflow/test/arbitraries.ts';
import { mutateMessage } from '../../packages/openflow/test/mutate.ts';
import { type Dice, frameOf, PORTS, randomPacket } from './packets.ts';

export const UNRULY_DPID = '1122334455667788';

const FROM_SWITCH = /^(error|.*Reply|packetIn|flowRemoved|portStatus|echoRequest)$/;
const COUNTERS = { packets: 1n, bytes: 60n, durationSec: 1, durationNsec: 0 };
const ports = PORTS.map((port) => ({
  ...{ port, mac: port, name: `eth${port}`, config: 0, state: 0 },
  ...{ current: 0, advertised: 0, supported: 0, peer: 0, currentSpeed: 0, maxSpeed: 0 },
}));

/**
 * A switch that completes the handshake, and then sends damaged messages: about the flows that the proxy
 * installed, with the xids that it used, and also in answer to its requests. Only barriers and echoes are sound.
 */
export class UnrulySwitch {
  mutants = 0;
  /** Whether it damages its answers too. */
  unruly = false;
  private readonly installed: of.FlowMod[] = [];
  private readonly recent: Buffer[] = [];
  private readonly stock: of.Message[];
  private socket?: Socket;
  private onEcho = () => {};

  constructor(
    private readonly version: of.Version,
    private readonly dice: Dice,
  ) {
    this.stock = fc
      .sample(messages(version), { seed: 1, numRuns: 400 })
      .filter(({ type }) => FROM_SWITCH.test(type));
  }

  get connected(): boolean {
    return this.socket?.destroyed === false;
  }

  async connect(port: number): Promise<void> {
    const socket = (this.socket = connect(port, '127.0.0.1').setNoDelay());
    const framer = new of.Framer((_view, bytes, start, length) =>
      this.receive(bytes.subarray(start, start + length)),
    );
    socket.on('data', (chunk) => framer.push(chunk));
    socket.on('error', () => socket.destroy());
    socket.on('close', () => this.onEcho());
    this.installed.length = 0;
    await once(socket, 'connect');
    this.send({ type: 'hello', xid: 0 });
  }

  /** Sends mutants, and waits until the proxy has read them or hung up. */
  async babble(count: number): Promise<void> {
    const samples = Array.from({ length: 40 }, () => of.encode(this.version, this.event()));
    const burst = Array.from({ length: count }, () =>
      mutateMessage(samples, (limit) => this.dice.below(limit)),
    );
    const answered = new Promise((resolve) => (this.onEcho = resolve));
    this.mutants += count;
    this.socket.write(Buffer.concat(burst));
    this.send({ type: 'echoRequest', xid: 0, data: Buffer.from(UNRULY_DPID) });
    if (this.connected) await answered;
  }

  close(): void {
    this.socket?.destroy();
  }

  private send(message: of.Message): void {
    this.socket.write(of.encode(this.version, message));
  }

  private event(): of.Message {
    const { dice } = this;
    const request = dice.pick(this.recent);
    const xid = request.readUInt32BE(4);
    const flow = dice.pick(this.installed) ?? of.flowMod();
    const packet = randomPacket(dice);
    const metadata = flow.match.get('metadata')?.value ?? 0n;
    return dice.pick([
      { ...dice.pick(this.stock), xid },
      { ...flow, ...COUNTERS, type: 'flowRemoved', reason: dice.below(3) },
      { type: 'error', xid, kind: 'flowModFailed.tableFull', data: request.subarray(0, 64) },
      { type: 'portStatus', xid: 0, reason: dice.below(3), port: dice.pick(ports) },
      { type: 'statsReply', xid, more: dice.chance(0.2), body: this.flowStats() },
      {
        ...{
          type: 'packetIn',
          xid: 0,
          bufferId: dice.pick([of.NO_BUFFER, 7]),
          totalLen: 60,
          reason: dice.below(2),
        },
        ...{ inPort: packet.in_port, tableId: flow.tableId, cookie: flow.cookie, data: frameOf(packet, 0) },
        context: of.Match.ALL.with('metadata', metadata),
      },
    ]);
  }

  private flowStats(): of.StatsReplyBody {
    return { kind: 'flow', entries: this.installed.slice(-5).map((flow) => ({ ...flow, ...COUNTERS })) };
  }

  private receive(bytes: Buffer): void {
    const message = of.decode(this.version, bytes);
    const { type, xid } = message;
    if (type !== 'error' && this.recent.push(bytes) > 20) this.recent.shift();
    if (type === 'flowMod' && message.command === of.FlowCommand.ADD && this.installed.push(message) > 50)
      this.installed.shift();
    if (type === 'echoReply' && message.data.toString() === UNRULY_DPID) this.onEcho();
    if (type === 'echoRequest') this.send({ ...message, type: 'echoReply' });
    if (type === 'barrierRequest') this.send({ type: 'barrierReply', xid });
    const answer = this.answer(message);
    if (!answer) return;
    const reply = of.encode(this.version, { ...answer, xid });
    if (this.unruly) this.mutants++;
    this.socket.write(this.unruly ? mutateMessage([reply], (limit) => this.dice.below(limit)) : reply);
  }

  private answer(request: of.Message) {
    if (request.type === 'getConfigRequest') return { type: 'getConfigReply', flags: 0, missSendLen: 128 };
    if (request.type === 'roleRequest') return { ...request, type: 'roleReply' };
    if (request.type === 'featuresRequest') {
      const dpid = BigInt(`0x${UNRULY_DPID}`);
      return {
        type: 'featuresReply',
        dpid,
        buffers: 256,
        tables: 8,
        auxiliaryId: 0,
        capabilities: 7,
        actions: 0xfff,
        ports,
      };
    }
    if (request.type !== 'statsRequest') return undefined;
    const { kind } = request.body;
    const stock = this.stock.find(({ body }) => body?.kind === kind)?.body;
    const sound = {
      flow: { kind, entries: [] },
      groupDesc: { kind, entries: [] },
      meterConfig: { kind, entries: [] },
      portDesc: { kind, entries: ports },
    };
    const body = this.unruly ? (kind === 'flow' ? this.flowStats() : stock) : sound[kind];
    return body
      ? { type: 'statsReply', more: false, body }
      : { type: 'error', kind: 'badRequest.badMultipart', data: of.NO_DATA };
  }
}

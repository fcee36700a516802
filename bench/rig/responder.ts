import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo, Socket } from 'node:net';
import {
  encode,
  EthType,
  flowMod,
  Framer,
  IpProto,
  Match,
  MessageType10,
  MessageType13,
  OF10,
  output,
  Port,
} from '@flowprism/openflow';
import type { Message, Version } from '@flowprism/openflow';

/** Where a frame has each field of the flow, and a value that shows where a flow-mod has it. */
const COPIED = [
  ['eth_dst', 0, 'a1a2a3a4a5a6'],
  ['eth_src', 6, 'b1b2b3b4b5b6'],
  ['ipv4_src', 26, 'c1c2c3c4'],
  ['ipv4_dst', 30, 'd1d2d3d4'],
  ['tcp_src', 34, 'e1e2'],
  ['tcp_dst', 36, 'f1f2'],
] as const;

/** The controller of the benchmark: answers each packet-in with a flow-mod that matches the packet's TCP flow. */
export class Responder {
  /** Connections whose handshake is done. */
  readonly sockets = new Set<Socket>();
  onStatsReply = () => {};
  onEchoReply: (socket: Socket) => void = () => {};
  /** Added to each source port, which turns the same packets into new flows. */
  shift = 0;
  readonly #version: Version;
  readonly #server = createServer({ noDelay: true }, (socket) => this.#serve(socket));
  readonly #template: Buffer;
  /** Where the template has each of the copied fields. */
  readonly #slots: number[];

  static async listen(version: Version, port = 0): Promise<Responder> {
    const responder = new Responder(version);
    await once(responder.#server.listen({ host: '127.0.0.1', port, backlog: 4096 }), 'listening');
    return responder;
  }

  private constructor(version: Version) {
    this.#version = version;
    const tcp = Match.ALL.with('in_port', 1).with('eth_type', EthType.IPV4).with('ip_proto', IpProto.TCP);
    const match = COPIED.reduce((sofar, [field, , marker]) => sofar.with(field, BigInt(`0x${marker}`)), tcp);
    this.#template = encode(
      version,
      flowMod({ match, idleTimeout: 60, instructions: { apply: [output(2, 0)] } }),
    );
    this.#slots = COPIED.map(([, , marker]) => this.#template.indexOf(marker, 0, 'hex'));
  }

  get port(): number {
    return (this.#server.address() as AddressInfo).port;
  }

  send(socket: Socket, message: Message): void {
    socket.write(encode(this.#version, message));
  }

  async close(): Promise<void> {
    for (const socket of this.sockets) socket.destroy();
    await once(this.#server.close(), 'close');
  }

  #serve(socket: Socket): void {
    const version = this.#version;
    const size = this.#template.length;
    const [dst, src, ipSrc, ipDst, tcpSrc, tcpDst] = this.#slots as [
      number,
      number,
      number,
      number,
      number,
      number,
    ];
    const statsReply = version === OF10 ? MessageType10.STATS_REPLY : MessageType13.MULTIPART_REPLY;
    let batch = Buffer.alloc(0);
    let out = new DataView(batch.buffer);
    let at = 0;
    const flush = () => {
      if (at > 0) socket.write(batch.subarray(0, at));
      // A batch that the socket has not finished with cannot be filled again.
      if (socket.writableLength > 0) batch = Buffer.alloc(0);
      at = 0;
    };
    const framer = new Framer((view, bytes, start, length) => {
      const type = view.getUint8(start + 1);
      if (type === MessageType13.PACKET_IN) {
        if (at === batch.length) {
          const larger = Math.min(Math.max(8, (2 * at) / size), 1024);
          flush();
          batch = Buffer.alloc(larger * size, this.#template);
          out = new DataView(batch.buffer);
        }
        const frame = start + (version === OF10 ? 18 : 26 + ((view.getUint16(start + 26) + 7) & ~7));
        out.setInt32(at + dst, view.getInt32(frame));
        out.setInt16(at + dst + 4, view.getInt16(frame + 4));
        out.setInt32(at + src, view.getInt32(frame + 6));
        out.setInt16(at + src + 4, view.getInt16(frame + 10));
        out.setInt32(at + ipSrc, view.getInt32(frame + 26));
        out.setInt32(at + ipDst, view.getInt32(frame + 30));
        out.setInt16(at + tcpSrc, view.getInt16(frame + 34) + this.shift);
        out.setInt16(at + tcpDst, view.getInt16(frame + 36));
        at += size;
      } else if (type === statsReply) this.onStatsReply();
      else if (type === MessageType13.ECHO_REPLY) this.onEchoReply(socket);
      else if (type === MessageType13.ECHO_REQUEST) {
        const data = bytes.subarray(start + 8, start + length);
        this.send(socket, { type: 'echoReply', xid: view.getUint32(start + 4), data });
      } else if (type === MessageType13.FEATURES_REPLY) {
        if (version !== OF10)
          this.send(socket, flowMod({ priority: 0, instructions: { apply: [output(Port.CONTROLLER)] } }));
        this.sockets.add(socket);
      }
    });
    socket.on('data', (chunk) => {
      framer.push(chunk);
      flush();
    });
    socket.on('error', () => {}).on('close', () => this.sockets.delete(socket));
    this.send(socket, { type: 'hello', xid: 0 });
    this.send(socket, { type: 'featuresRequest', xid: 1 });
  }
}

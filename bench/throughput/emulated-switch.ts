import { once } from 'node:events';
import { connect } from 'node:net';
import type { Socket } from 'node:net';
import {
  decode,
  encode,
  Framer,
  Match,
  MessageType13,
  NO_BUFFER,
  OF10,
  OF13,
  Role,
} from '@flowprism/openflow';
import type {
  Message,
  PortDesc,
  PortStats,
  StatsReplyBody,
  StatsRequestBody,
  Version,
} from '@flowprism/openflow';
import type { Packet } from './traffic.ts';

const PORTS = [1, 2, 3, 4];
const ID_BITS = 0xffffn << 48n;

/**
 * A switch with no data plane. It answers every request, sends ready-made packet-ins as fast as a window
 * allows, and counts the flow-mods that come back. It keeps only the entries that label a packet's slice.
 */
export class EmulatedSwitch {
  readonly socket: Socket;
  /** Flow-mods received so far. */
  responses = 0;
  /** Set once a controller has asked for the features. */
  greeted = false;
  readonly #dpid: number;
  readonly #version: Version;
  readonly #labels: { match: Match; metadata: bigint }[] = [];
  #pool: Buffer = Buffer.alloc(0);
  #size = 0;
  #at = 0;
  #window = 0;
  #sent = 0;

  static async connect(
    port: number,
    dpid: number,
    version: Version,
    host = '127.0.0.1',
  ): Promise<EmulatedSwitch> {
    const socket = connect({ host, port, noDelay: true });
    await once(socket, 'connect');
    return new EmulatedSwitch(socket, dpid, version);
  }

  private constructor(socket: Socket, dpid: number, version: Version) {
    this.socket = socket;
    this.#dpid = dpid;
    this.#version = version;
    const framer = new Framer((view, bytes, start, length) => {
      const type = view.getUint8(start + 1);
      if (type === MessageType13.FLOW_MOD) this.responses++;
      if (type === MessageType13.HELLO || (type === MessageType13.FLOW_MOD && this.#size > 0)) return;
      this.#answer(decode(version, bytes.subarray(start, start + length)));
    });
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      framer.push(chunk);
      if (this.#window > 0) this.send(this.#window - (this.#sent - this.responses));
    });
    this.#reply({ type: 'hello', xid: 0 });
  }

  /** Makes the packet-ins, as the switch would send them with the entries that it has been given. */
  load(packets: readonly Packet[]): void {
    const [first] = this.#labels;
    const oneOwner = this.#labels.every(({ metadata }) => metadata === first?.metadata);
    const messages = packets.map(({ key, frame }) => {
      const label = oneOwner ? first : this.#labels.find(({ match }) => match.matches(key));
      const fields = {
        xid: 0,
        bufferId: NO_BUFFER,
        totalLen: frame.length,
        inPort: 1,
        cookie: 0n,
        data: frame,
      };
      const context = label ? Match.ALL.with('metadata', label.metadata) : Match.ALL;
      return encode(this.#version, {
        ...fields,
        type: 'packetIn',
        reason: label ? 1 : 0,
        tableId: label ? 1 : 0,
        context,
      });
    });
    this.#size = messages[0]!.length;
    this.#pool = Buffer.concat(messages);
    this.#at = 0;
  }

  /** Keeps this many packet-ins unanswered; 0 stops. */
  run(window: number): void {
    this.#window = window;
    if (window === 0) return;
    this.#sent = this.responses;
    this.send(window);
  }

  get unanswered(): number {
    return this.#sent - this.responses;
  }

  send(count: number): void {
    if (count <= 0 || this.#size === 0) return;
    this.#sent += count;
    this.socket.cork();
    for (let left = count * this.#size; left > 0;) {
      const end = Math.min(this.#pool.length, this.#at + left);
      this.socket.write(this.#pool.subarray(this.#at, end));
      left -= end - this.#at;
      this.#at = end % this.#pool.length;
    }
    this.socket.uncork();
  }

  #reply(message: Message): void {
    this.socket.write(encode(this.#version, message));
  }

  #answer(message: Message): void {
    const { xid } = message;
    switch (message.type) {
      case 'echoRequest':
        return this.#reply({ ...message, type: 'echoReply' });
      case 'barrierRequest':
        return this.#reply({ type: 'barrierReply', xid });
      case 'roleRequest':
        return this.#reply({ ...message, type: 'roleReply', role: message.role || Role.EQUAL });
      case 'getConfigRequest':
        return this.#reply({ type: 'getConfigReply', xid, flags: 0, missSendLen: 0xffff });
      case 'featuresRequest': {
        this.greeted = true;
        const features = {
          buffers: 0,
          tables: this.#version === OF13 ? 2 : 1,
          auxiliaryId: 0,
          capabilities: this.#version === OF10 ? 0x87 : 7,
          actions: 0xfff,
        };
        const ports = this.#version === OF10 ? PORTS.map(portDesc) : [];
        return this.#reply({ ...features, type: 'featuresReply', xid, dpid: BigInt(this.#dpid), ports });
      }
      case 'statsRequest': {
        // It keeps no table, and to list an empty one would say that the rules are gone.
        const forgotten = this.responses > 0 && ['flow', 'aggregate'].includes(message.body.kind);
        const body = forgotten ? undefined : statsFor(message.body);
        if (body) return this.#reply({ type: 'statsReply', xid, more: false, body });
        return this.#reply({ type: 'error', xid, kind: 'badRequest.badMultipart', data: Buffer.alloc(0) });
      }
      case 'flowMod': {
        const { metadata } = message.instructions;
        if (metadata) this.#labels.push({ match: message.match, metadata: metadata.value });
        return;
      }
      default:
        return;
    }
  }
}

function portDesc(port: number): PortDesc {
  const features = { current: 0x20, advertised: 0, supported: 0, peer: 0, currentSpeed: 1e6, maxSpeed: 1e6 };
  return { ...features, port, mac: 0x020000000000 + port, name: `eth${port}`, config: 0, state: 0 };
}

function statsFor({ kind }: StatsRequestBody): StatsReplyBody | undefined {
  switch (kind) {
    case 'desc':
      return {
        kind,
        manufacturer: 'flowprism',
        hardware: 'emulated',
        software: '',
        serial: '',
        datapath: '',
      };
    case 'aggregate':
      return { kind, flows: 0, packets: 0n, bytes: 0n };
    case 'flow':
      return { kind, entries: [] };
    case 'portDesc':
      return { kind, entries: PORTS.map(portDesc) };
    case 'port':
      return { kind, entries: PORTS.map(portStats) };
    case 'tableFeatures': {
      const table = {
        name: '',
        metadataMatch: ID_BITS,
        metadataWrite: ID_BITS,
        config: 0,
        maxEntries: 1e9,
        properties: [],
      };
      return { kind, entries: [0, 1].map((tableId) => ({ ...table, tableId })) };
    }
    default:
      return undefined;
  }
}

function portStats(port: number): PortStats {
  const traffic = { rxPackets: 1n << 33n, txPackets: 1n << 34n, rxBytes: 1n << 43n, txBytes: 1n << 44n };
  const losses = {
    rxDropped: 0n,
    txDropped: 0n,
    rxErrors: 0n,
    txErrors: 0n,
    rxFrameErrors: 0n,
    rxOverruns: 0n,
  };
  return { port, ...traffic, ...losses, rxCrcErrors: 0n, collisions: 0n, durationSec: 1, durationNsec: 0 };
}

import { once } from 'node:events';
import { connect } from 'node:net';
import type { Socket } from 'node:net';
import {
  decode,
  encode,
  FlowCommand,
  Framer,
  InstructionType,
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
import { FlowTable } from './flow-table.ts';
import type { Job } from './flow-table.ts';
import { FLOW_MOD, instructionsAt, TABLE_13 } from './flow-layout.ts';
import { Output } from './output.ts';
import type { Packet } from './traffic.ts';

const PORTS = [1, 2, 3, 4];
const ID_BITS = 0xffffn << 48n;

export interface SwitchOptions {
  readonly host?: string;
  /** Gives it tables, with room for this many entries over its life. */
  readonly capacity?: number;
}

/**
 * A switch with no data plane. It answers every request in order, sends ready-made packet-ins as fast as a window
 * allows, and counts the flow-mods that come back. Without tables it keeps only the entries that label a packet's slice.
 */
export class EmulatedSwitch {
  readonly socket: Socket;
  readonly table: FlowTable | undefined;
  /** Messages received so far. */
  received = 0;
  /** Those that were flow-mods. */
  responses = 0;
  /** Set once a controller has asked for the features. */
  greeted = false;
  readonly #dpid: number;
  readonly #version: Version;
  readonly #labels: { match: Match; metadata: bigint }[] = [];
  readonly #output: Output;
  #job: Job | undefined;
  /** Requests wait in it during a job. */
  readonly #backlog = new Framer((view, bytes, start, length) => {
    if (this.#job) return false;
    this.#handle(view, bytes, start, length);
    return true;
  });
  #pool: Buffer = Buffer.alloc(0);
  #size = 0;
  #at = 0;
  #window = 0;
  #sent = 0;

  static async connect(
    port: number,
    dpid: number,
    version: Version,
    { host = '127.0.0.1', capacity }: SwitchOptions = {},
  ): Promise<EmulatedSwitch> {
    const socket = connect({ host, port, noDelay: true });
    await once(socket, 'connect');
    return new EmulatedSwitch(socket, dpid, version, capacity);
  }

  private constructor(socket: Socket, dpid: number, version: Version, capacity: number | undefined) {
    this.socket = socket;
    this.#dpid = dpid;
    this.#version = version;
    this.#output = new Output(socket);
    this.table = capacity ? new FlowTable(version, this.#output, capacity) : undefined;
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      this.#backlog.push(chunk);
      this.#output.flush();
      if (this.#window > 0) this.send(this.#window - (this.#sent - this.responses));
    });
    socket.write(encode(version, { type: 'hello', xid: 0 }));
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

  #handle(view: DataView, bytes: Buffer, start: number, length: number): void {
    const type = view.getUint8(start + 1);
    this.received++;
    if (type === MessageType13.FLOW_MOD) {
      this.responses++;
      if (this.table) this.#begin(this.table.apply(view, start));
      if (this.#size > 0 || !mayLabel(this.#version, view, start)) return;
    }
    if (type !== MessageType13.HELLO)
      this.#answer(decode(this.#version, bytes.subarray(start, start + length)));
  }

  #begin(job: Job | undefined): void {
    if (!job || job.next().done) return;
    this.#job = job;
    setImmediate(() => this.#work(job));
  }

  /** One step of the job, and the next once the socket has taken what that one wrote. */
  #work(job: Job): void {
    if (this.socket.destroyed) return;
    const { done } = job.next();
    if (done) {
      this.#job = undefined;
      this.#backlog.resume();
    }
    this.#output.flush();
    if (done) return;
    if (this.socket.writableNeedDrain) this.socket.once('drain', () => setImmediate(() => this.#work(job)));
    else setImmediate(() => this.#work(job));
  }

  #reply(message: Message): void {
    this.#output.add(encode(this.#version, message));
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
        const asked = message.body;
        if (this.table && (asked.kind === 'flow' || asked.kind === 'aggregate'))
          return this.#begin(this.table.report(xid, asked));
        // Without tables, to list an empty one would say that the rules are gone.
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

/** Whether a flow-mod adds to table 0 an entry that goes on to another table. */
function mayLabel(version: Version, view: DataView, mod: number): boolean {
  if (version === OF10 || view.getUint8(mod + TABLE_13) !== 0) return false;
  if (view.getUint8(mod + FLOW_MOD[OF13].command) !== FlowCommand.ADD) return false;
  const end = mod + view.getUint16(mod + 2);
  for (let at = mod + instructionsAt(version, view, mod); at < end; at += view.getUint16(at + 2)) {
    if (view.getUint16(at) === InstructionType.goto) return true;
  }
  return false;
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

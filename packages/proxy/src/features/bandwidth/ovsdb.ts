/* The part of OVSDB's protocol (RFC 7047) that it takes to manage queues. */
import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { JsonStream } from './json-stream.ts';

const DATABASE = 'Open_vSwitch';
const MAX_MESSAGE_BYTES = 32 * 2 ** 20;
/** After this much silence the server gets an echo; after as much again it is given up. */
const SILENCE_MS = 10_000;

export type Uuid = ['uuid' | 'named-uuid', string];
export type Row = Record<string, unknown>;
export type Operation = { op: string; table: string } & Row;

interface RpcMessage {
  id?: unknown;
  method?: string;
  params?: unknown;
  result?: unknown;
  error?: unknown;
}

/** Section 5.1: a set of one member may be that member alone. */
export function setOf<T>(value: unknown): T[] {
  return Array.isArray(value) && value[0] === 'set' ? (value[1] as T[]) : [value as T];
}

export function mapOf<Key, Value>(value: unknown): Map<Key, Value> {
  return new Map((value as ['map', [Key, Value][]])[1]);
}

export class OvsdbConnection {
  private readonly socket: Socket;
  private readonly calls = new Map<unknown, (reply: RpcMessage) => void>();
  private nextId = 0;
  private failure = 'the server closed the connection';

  constructor(
    address: NetConnectOpts,
    private readonly events: { changed(): void; closed(reason: string): void },
  ) {
    const stream = new JsonStream(MAX_MESSAGE_BYTES);
    let probed = false;
    this.socket = connect(address).setTimeout(SILENCE_MS);
    this.socket.on('data', (chunk) => {
      probed = false;
      try {
        for (const message of stream.push(chunk)) this.receive(message as RpcMessage);
      } catch (error) {
        this.close((error as Error).message);
      }
    });
    this.socket.on('timeout', () => {
      if (probed || this.socket.connecting) return this.close('the server does not answer');
      probed = true;
      this.send({ id: 'echo', method: 'echo', params: [] });
    });
    this.socket.on('error', (error) => this.close(error.message));
    this.socket.on('close', () => {
      for (const settle of this.calls.values()) settle({ error: this.failure });
      events.closed(this.failure);
    });
  }

  /** Asks for a `changed` event whenever one of these columns changes. */
  async monitor(columns: Record<string, string[]>): Promise<void> {
    const requests = Object.entries(columns).map(([table, names]) => [
      table,
      { columns: names, select: { initial: false } },
    ]);
    await this.call('monitor', [DATABASE, null, Object.fromEntries(requests)]);
  }

  /** All the operations or none. Returns the rows that each selected. */
  async transact(operations: readonly Operation[]): Promise<Row[][]> {
    const results = (await this.call('transact', [DATABASE, ...operations])) as {
      rows?: Row[];
      error?: string;
      details?: string;
    }[];
    const refusal = results.find((result) => result?.error);
    if (refusal) throw new Error([refusal.error, refusal.details].filter(Boolean).join(': '));
    return results.map(({ rows = [] }) => rows);
  }

  close(reason = 'closed'): void {
    this.failure = reason;
    this.socket.destroy();
  }

  private call(method: string, params: unknown[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (this.socket.destroyed) return reject(new Error(this.failure));
      const id = this.nextId++;
      this.calls.set(id, ({ result, error }) => {
        this.calls.delete(id);
        if (error) reject(new Error(typeof error === 'string' ? error : JSON.stringify(error)));
        else resolve(result);
      });
      this.send({ id, method, params });
    });
  }

  private send(message: RpcMessage): void {
    if (this.socket.writableLength > MAX_MESSAGE_BYTES) return this.close('the server does not read');
    this.socket.write(JSON.stringify(message));
  }

  private receive(message: RpcMessage): void {
    if (message.method === 'echo') this.send({ id: message.id, result: message.params, error: null });
    else if (message.method === 'update') this.events.changed();
    else if (!message.method) this.calls.get(message.id)?.(message);
  }
}

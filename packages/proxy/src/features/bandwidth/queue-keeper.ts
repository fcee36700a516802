import type { NetConnectOpts } from 'node:net';
import { isDeepStrictEqual } from 'node:util';
import { parseOvsdbAddress } from '../../runtime/config/address.ts';
import { OvsdbConnection, type Uuid } from './ovsdb.ts';
import {
  COLUMNS,
  planQueues,
  type QueueTarget,
  type Shortfall,
  type Tables,
  type WantedQueue,
} from './queue-plan.ts';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 8000;
/** Gathers a burst of changes into one pass, and bounds the work that a restless database can cause. */
const SETTLE_MS = 50;

export interface QueueKeeperOptions extends QueueTarget {
  /** `unix:PATH` or `tcp:HOST[:PORT]`. */
  readonly address: string;
  /** Called with the whole list whenever it changes. */
  onShortfalls(shortfalls: readonly Shortfall[]): void;
}

/**
 * Keeps one Open vSwitch bridge's queues as the slices need them, through new ports, edits by hand and
 * restarts of either side. It touches only rows that it made, and leaves them in place when it closes.
 */
export class QueueKeeper {
  shortfalls: readonly Shortfall[] = [];
  private readonly endpoint: NetConnectOpts;
  private wanted: readonly WantedQueue[] = [];
  private connection?: OvsdbConnection;
  private timer?: NodeJS.Timeout;
  private retryMs = FIRST_RETRY_MS;
  private state: 'idle' | 'busy' | 'outdated' | 'closed' = 'idle';

  constructor(private readonly options: QueueKeeperOptions) {
    const endpoint = parseOvsdbAddress(options.address);
    if (!endpoint)
      throw new Error(`${options.address} is no OVSDB address; write unix:PATH or tcp:HOST:PORT`);
    this.endpoint = endpoint;
  }

  /** Sets the whole list. Nothing happens before the first call. */
  want(queues: readonly WantedQueue[]): void {
    this.wanted = queues;
    this.schedule(SETTLE_MS);
  }

  close(): void {
    this.state = 'closed';
    clearTimeout(this.timer);
    this.connection?.close();
  }

  private schedule(delayMs: number): void {
    if (this.state === 'busy') this.state = 'outdated';
    if (this.state === 'idle') this.timer ??= setTimeout(() => void this.pass(), delayMs);
  }

  private async pass(): Promise<void> {
    this.timer = undefined;
    this.state = 'busy';
    try {
      this.finish(await this.reconcile());
      this.retryMs = FIRST_RETRY_MS;
    } catch (error) {
      const reason = `cannot make queues through OVSDB at ${this.options.address}: ${(error as Error).message}`;
      this.finish(
        this.wanted.map(({ slice }) => ({ slice, reason })),
        this.retryMs,
      );
      this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
    }
  }

  private finish(shortfalls: readonly Shortfall[], retryMs?: number): void {
    if (this.state === 'closed') return;
    const again = retryMs !== undefined || this.state === 'outdated';
    this.state = 'idle';
    if (again) this.schedule(retryMs ?? SETTLE_MS);
    if (isDeepStrictEqual(shortfalls, this.shortfalls)) return;
    this.shortfalls = shortfalls;
    this.options.onShortfalls(shortfalls);
  }

  private async reconcile(): Promise<Shortfall[]> {
    const connection = this.connection ?? (await this.connect());
    const entries = Object.entries(COLUMNS);
    const selected = await connection.transact(
      entries.map(([table, columns]) => ({ op: 'select', table, where: [], columns: ['_uuid', ...columns] })),
    );
    const tables = entries.map(([table], n) => [
      table,
      new Map(selected[n]!.map((row) => [(row._uuid as Uuid)[1], row])),
    ]);
    const { operations, shortfalls } = planQueues(
      Object.fromEntries(tables) as Tables,
      this.options,
      this.wanted,
    );
    if (operations.length > 0) await connection.transact(operations);
    return shortfalls;
  }

  private async connect(): Promise<OvsdbConnection> {
    const connection = new OvsdbConnection(this.endpoint, {
      changed: () => this.schedule(SETTLE_MS),
      closed: () => {
        this.connection = undefined;
        this.schedule(this.retryMs);
      },
    });
    this.connection = connection;
    try {
      await connection.monitor(COLUMNS);
    } catch (error) {
      connection.close();
      throw error;
    }
    return connection;
  }
}

import { ALL_TABLES, EVERY_FLOW, OpenFlowError } from '@flowprism/openflow';
import type { FlowStats, Message } from '@flowprism/openflow';

const MAX_OPEN = 1_000_000;

/** Sends a message under a fresh xid, and returns that. */
export type Send = (message: Message) => number;

/** The router went away, or is too far behind to be asked. */
export class Unanswered extends Error {}

interface Open {
  readonly parts: FlowStats[];
  resolve(parts: FlowStats[]): void;
  reject(error: Error): void;
}

/** Pairs what is sent to one router with its confirmation, refusal or reply, however late that comes. */
export class Requests {
  private readonly open = new Map<number, Open>();
  private closed = false;

  constructor(private readonly send: Send) {}

  /** Rejects with `OpenFlowError` or `Unanswered`. A flow stats request resolves with the entries. */
  ask(message: Message): Promise<FlowStats[]> {
    if (this.closed) return Promise.reject(new Unanswered('the router disconnected'));
    if (this.open.size >= MAX_OPEN)
      return Promise.reject(new Unanswered(`the router owes ${MAX_OPEN} answers`));
    return new Promise((resolve, reject) => {
      this.open.set(this.send(message), {
        parts: [],
        resolve,
        reject,
      });
    });
  }

  flowStats(tableId: number = ALL_TABLES): Promise<FlowStats[]> {
    const filter = { ...EVERY_FLOW, tableId };
    return this.ask({ type: 'statsRequest', xid: 0, more: false, body: { kind: 'flow', ...filter } });
  }

  /** Takes errors and statistics, and ignores the rest. */
  receive(message: Message): void {
    if (message.type === 'error') {
      this.take(message.xid)?.reject(new OpenFlowError(message.kind, message.kind));
    } else if (message.type === 'statsReply' && message.body.kind === 'flow') {
      this.open.get(message.xid)?.parts.push(...message.body.entries);
      if (!message.more) this.confirm(message.xid);
    }
  }

  confirm(xid: number): void {
    const open = this.take(xid);
    open?.resolve(open.parts);
  }

  close(): void {
    this.closed = true;
    for (const xid of this.open.keys()) this.take(xid)!.reject(new Unanswered('the router disconnected'));
  }

  private take(xid: number): Open | undefined {
    const open = this.open.get(xid);
    this.open.delete(xid);
    return open;
  }
}

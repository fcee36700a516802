import type { ConnectionOptions } from 'node:tls';
import type { Batching } from '../protocol/batcher.ts';

export interface Endpoint {
  readonly host: string;
  readonly port: number;
}

export interface AgentLog {
  info(message: string): void;
  warn(message: string): void;
}

export interface AgentOptions {
  readonly name: string;
  /** By default it follows from the name. */
  readonly dpid?: bigint;
  /** Tried in turn, one connection at a time. */
  readonly proxies: readonly Endpoint[];
  readonly tls?: ConnectionOptions;
  /** Where zebra's FPM connects. It also says that FRR runs here, which decides how distances are told. */
  readonly fpm?: Endpoint;
  readonly sflow?: Endpoint;
  readonly batching: Batching;
  readonly log: AgentLog;
}

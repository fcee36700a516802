import type { Slice } from '@flowprism/policy';
import type { Settings } from './config/settings.ts';
import type { Hosts } from './discovery/hosts.ts';
import type { Survey } from './discovery/survey.ts';
import type { Topology } from './discovery/topology.ts';
import type { Isolation } from './paths/isolation.ts';
import type { Addresses } from './steering/addresses.ts';
import type { Channel } from './switches/channel.ts';
import type { Outbox } from './switches/outbox.ts';
import type { RuleBook } from './switches/rule-book.ts';

/** The part of pino's interface that the controller uses. */
export type Logger = Record<'debug' | 'info' | 'warn' | 'error', (message: string) => void>;

/** What the parts of the controller share. Read `topology`, `slice` and `settings` afresh each time. */
export interface Network {
  readonly log: Logger;
  readonly slice: Slice;
  readonly settings: Settings;
  readonly topology: Topology;
  readonly isolation?: Isolation;
  /** The connected switches, by datapath id. */
  readonly switches: ReadonlyMap<string, Channel>;
  readonly survey: Survey;
  readonly hosts: Hosts;
  readonly addresses: Addresses;
  readonly rules: RuleBook;
  readonly outbox: Outbox;
  /** Milliseconds on a clock that never steps. */
  now(): number;
}

/** Every message of OpenFlow 1.0 and 1.3 in one version-neutral model. MAC addresses are 48-bit numbers. */
import type { Match } from '../match/match.ts';
import type { Action, Instructions } from './actions.ts';
import type { ErrorKind } from './errors.ts';
import type { Bucket, FlowIdentity, MeterBand, PortDesc, StatsReplyBody, StatsRequestBody } from './stats.ts';

interface Base<Type extends string> {
  readonly type: Type;
  readonly xid: number;
}

export interface Hello extends Base<'hello'> {
  /** The versions of the bitmap element, when there is one. */
  readonly versions?: readonly number[];
}

export interface ErrorMessage extends Base<'error'> {
  readonly kind: ErrorKind;
  readonly data: Buffer;
}

export interface Echo extends Base<'echoRequest' | 'echoReply'> {
  readonly data: Buffer;
}

/** A vendor message in 1.0, where `subtype` is the first four bytes of its body. */
export interface Experimenter extends Base<'experimenter'> {
  readonly experimenter: number;
  readonly subtype: number;
  readonly data: Buffer;
}

export type Bare = Base<
  'featuresRequest' | 'getConfigRequest' | 'barrierRequest' | 'barrierReply' | 'getAsyncRequest'
>;

export interface FeaturesReply extends Base<'featuresReply'> {
  readonly dpid: bigint;
  readonly buffers: number;
  readonly tables: number;
  readonly auxiliaryId: number;
  readonly capabilities: number;
  /** 1.0 only: the bitmap of supported actions, and the ports. */
  readonly actions: number;
  readonly ports: readonly PortDesc[];
}

export interface SwitchConfig extends Base<'setConfig' | 'getConfigReply'> {
  readonly flags: number;
  readonly missSendLen: number;
}

export interface PacketIn extends Base<'packetIn'> {
  readonly bufferId: number;
  readonly totalLen: number;
  readonly inPort: number;
  readonly reason: number;
  /** From 1.0 these three are 0, NO_COOKIE and Match.ALL. */
  readonly tableId: number;
  readonly cookie: bigint;
  /** The pipeline fields other than `in_port`. Fields outside the basic class are left out. */
  readonly context: Match;
  readonly data: Buffer;
}

export interface FlowRemoved extends Base<'flowRemoved'>, FlowIdentity {
  readonly cookie: bigint;
  readonly reason: number;
  readonly durationSec: number;
  readonly durationNsec: number;
  readonly idleTimeout: number;
  readonly hardTimeout: number;
  readonly packets: bigint;
  readonly bytes: bigint;
}

export interface PortStatus extends Base<'portStatus'> {
  readonly reason: number;
  readonly port: PortDesc;
}

export interface PacketOut extends Base<'packetOut'> {
  readonly bufferId: number;
  readonly inPort: number;
  readonly actions: readonly Action[];
  readonly data: Buffer;
}

export interface FlowMod extends Base<'flowMod'>, FlowIdentity {
  readonly command: number;
  readonly cookie: bigint;
  readonly cookieMask: bigint;
  readonly idleTimeout: number;
  readonly hardTimeout: number;
  readonly bufferId: number;
  readonly outPort: number;
  readonly outGroup: number;
  readonly flags: number;
  readonly instructions: Instructions;
}

export interface GroupMod extends Base<'groupMod'> {
  readonly command: number;
  readonly groupType: number;
  readonly groupId: number;
  readonly buckets: readonly Bucket[];
}

export interface MeterMod extends Base<'meterMod'> {
  readonly command: number;
  readonly flags: number;
  readonly meterId: number;
  readonly bands: readonly MeterBand[];
}

export interface PortMod extends Base<'portMod'> {
  readonly port: number;
  readonly mac: number;
  readonly config: number;
  readonly mask: number;
  readonly advertise: number;
}

export interface TableMod extends Base<'tableMod'> {
  readonly tableId: number;
  readonly config: number;
}

export interface StatsRequest extends Base<'statsRequest'> {
  readonly more: boolean;
  readonly body: StatsRequestBody;
}

export interface StatsReply extends Base<'statsReply'> {
  readonly more: boolean;
  readonly body: StatsReplyBody;
}

export interface QueueConfigRequest extends Base<'queueConfigRequest'> {
  readonly port: number;
}

export interface QueueConfigReply extends Base<'queueConfigReply'> {
  readonly port: number;
  /** Rates are in tenths of a percent. */
  readonly queues: readonly { queueId: number; port: number; minRate?: number; maxRate?: number }[];
}

/** In 1.0 this is Nicira's vendor message, which has no generation id. `role` is a `Role` in both. */
export interface RoleMessage extends Base<'roleRequest' | 'roleReply'> {
  readonly role: number;
  readonly generation: bigint;
}

/** Each pair is the mask of reasons for the master or equal role, then for the slave role. */
export interface AsyncConfig extends Base<'setAsync' | 'getAsyncReply'> {
  readonly packetIn: readonly [number, number];
  readonly portStatus: readonly [number, number];
  readonly flowRemoved: readonly [number, number];
}

export type Message =
  | Hello
  | ErrorMessage
  | Echo
  | Experimenter
  | Bare
  | FeaturesReply
  | SwitchConfig
  | PacketIn
  | FlowRemoved
  | PortStatus
  | PacketOut
  | FlowMod
  | GroupMod
  | MeterMod
  | PortMod
  | TableMod
  | StatsRequest
  | StatsReply
  | QueueConfigRequest
  | QueueConfigReply
  | RoleMessage
  | AsyncConfig;

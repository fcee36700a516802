/** Numbered rules for a slice of `ipv4_src: 10.0.0.0/8`, and long runs of requests about them. */
import { encode, EthType, EVERY_FLOW, flowMod, IpProto, Match, output } from '@flowprism/openflow';
import type { Action, FlowMod, Message, Version } from '@flowprism/openflow';

export const FLOWSPACE = '{ ipv4_src: 10.0.0.0/8 }';

/** Three bytes that stand for the rule's number, wherever a message has them. */
const NUMBER = 0xd1d2d4;
const IPV4 = Match.ALL.with('eth_type', EthType.IPV4);
const SOURCE = 0x0a000000 + NUMBER;
const BY_MAC = Match.ALL.with('eth_dst', 0x020000000000 + NUMBER);

export const MATCHES = {
  /** A TCP flow, which lies inside the slice. */
  flow: IPV4.overlay(BY_MAC)
    .with('in_port', 1)
    .with('eth_src', 0x020000000001)
    .with('ip_proto', IpProto.TCP)
    .with('ipv4_src', SOURCE)
    .with('ipv4_dst', 0xc0000201)
    .with('tcp_src', 40_000)
    .with('tcp_dst', 80),
  /** What a learning switch sends. These must be narrowed, and each covers the flow of the same number. */
  mac: BY_MAC,
  portAndMac: BY_MAC.with('in_port', 1),
  /** It covers the flow of the same number and no other. */
  prefix: IPV4.with('ipv4_src', SOURCE, 0xfffffffc),
};

/** Each rule sets another address. */
export const REWRITE: Action = { type: 'setField', field: 'eth_src', value: BigInt(0x060000000000 + NUMBER) };

export const BY_COOKIE = { cookie: BigInt(NUMBER), cookieMask: 2n ** 64n - 1n, match: Match.ALL };

/** A rule as a reactive controller writes it, with an idle timeout. */
export function rule(fields: Partial<FlowMod>): FlowMod {
  return flowMod({
    cookie: BigInt(NUMBER),
    idleTimeout: 600,
    instructions: { apply: [output(2, 0)] },
    ...fields,
  });
}

export function dump(filter: Partial<typeof EVERY_FLOW>): Message {
  return { type: 'statsRequest', xid: 0, more: false, body: { kind: 'flow', ...EVERY_FLOW, ...filter } };
}

/** The message for each of `count` rules from `first` on. Rules below 2²² differ, and come in scattered order. */
export function numbered(version: Version, message: Message, first: number, count: number): Buffer {
  const template = encode(version, message);
  const slots = [...template.keys()].filter(
    (at) => at + 3 <= template.length && template.readUIntBE(at, 3) === NUMBER,
  );
  const run = Buffer.alloc(count * template.length, template);
  for (let index = 0, at = 0; index < count; index++, at += template.length) {
    const number = (Math.imul(first + index + 1, 0x2779b1) << 2) & 0xffffff;
    run.writeUInt32BE(16 + index, at + 4);
    for (const slot of slots) run.writeUIntBE(number, at + slot, 3);
  }
  return run;
}

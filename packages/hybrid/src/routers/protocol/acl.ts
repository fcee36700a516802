/** The Flow_Mods that a router can carry out. The proxy and the agent both judge by this. */
import { EthType, FIELDS, NO_BUFFER, OpenFlowError, Port } from '@flowprism/openflow';
import type { FieldName, FlowMod, Instructions, Match } from '@flowprism/openflow';

/** The fields that an ACL may name, and whether each takes a mask. */
export const ACL_FIELDS: Readonly<Partial<Record<FieldName, boolean>>> = {
  in_port: false,
  eth_src: true,
  eth_dst: true,
  eth_type: false,
  ip_proto: false,
  ip_dscp: false,
  ip_ecn: false,
  ipv4_src: true,
  ipv4_dst: true,
  ipv6_src: true,
  ipv6_dst: true,
  tcp_src: true,
  tcp_dst: true,
  udp_src: true,
  udp_dst: true,
  sctp_src: true,
  sctp_dst: true,
  icmpv4_type: false,
  icmpv4_code: false,
  icmpv6_type: false,
  icmpv6_code: false,
};

export type Verdict =
  | { readonly kind: 'drop' }
  | { readonly kind: 'permit'; readonly dscp?: number }
  | { readonly kind: 'goto'; readonly table: number };

export function instructionsOf(verdict: Verdict): Instructions {
  if (verdict.kind !== 'permit') return verdict.kind === 'goto' ? { goto: verdict.table } : {};
  const normal = { type: 'output', port: Port.NORMAL, maxLen: 0 } as const;
  if (verdict.dscp === undefined) return { apply: [normal] };
  return { apply: [{ type: 'setField', field: 'ip_dscp', value: BigInt(verdict.dscp) }, normal] };
}

/** What an add or a modify asks for. Throws the `OpenFlowError` that refuses it. */
export function verdictOf(mod: FlowMod): Verdict {
  checkMatch(mod.match);
  if (mod.idleTimeout !== 0 || mod.hardTimeout !== 0) {
    throw new OpenFlowError('flowModFailed.badTimeout', 'an ACL has no timeout');
  }
  if (mod.bufferId !== NO_BUFFER)
    throw new OpenFlowError('badRequest.bufferUnknown', 'a router has no buffers');
  const { meter, metadata, write = [], apply = [], goto } = mod.instructions;
  if (meter !== undefined || metadata || write.length > 0 || (goto !== undefined && apply.length > 0)) {
    throw new OpenFlowError('badInstruction.unsupInst', 'an ACL has apply-actions alone');
  }
  if (goto !== undefined) {
    if (goto > mod.tableId) return { kind: 'goto', table: goto };
    throw new OpenFlowError('badInstruction.badTableId', 'goto must name a later table');
  }
  let dscp: number | undefined;
  for (const [at, action] of apply.entries()) {
    if (action.type === 'output') {
      if (action.port !== Port.NORMAL) {
        throw new OpenFlowError(
          'badAction.badOutPort',
          'a router outputs to NORMAL alone; steer with a Route_Mod',
        );
      }
      if (at < apply.length - 1)
        throw new OpenFlowError('badAction.unsupportedOrder', 'NORMAL must come last');
      return dscp === undefined ? { kind: 'permit' } : { kind: 'permit', dscp };
    }
    if (action.type !== 'setField')
      throw new OpenFlowError('badAction.badType', `a router cannot ${action.type}`);
    if (action.field !== 'ip_dscp')
      throw new OpenFlowError('badAction.badSetType', 'a router sets the DSCP alone');
    if (!mod.match.has('eth_type')) {
      throw new OpenFlowError(
        'badAction.matchInconsistent',
        'setting the DSCP needs a match on IPv4 or IPv6',
      );
    }
    dscp = Number(action.value & 63n);
  }
  return { kind: 'drop' };
}

function checkMatch(match: Match): void {
  for (const field of match.fields()) {
    const maskable = ACL_FIELDS[field];
    if (maskable === undefined) throw new OpenFlowError('badMatch.badField', `an ACL cannot match ${field}`);
    if (!maskable && match.get(field)!.mask !== FIELDS[field].ones) {
      throw new OpenFlowError('badMatch.badMask', `an ACL cannot mask ${field}`);
    }
  }
  const type = match.exact('eth_type') ?? EthType.IPV4;
  if (type !== EthType.IPV4 && type !== EthType.IPV6) {
    throw new OpenFlowError('badMatch.badValue', 'a router forwards IPv4 and IPv6 alone');
  }
}

/** A refused rule is not compared, so each refusal needs a reason: a proxy that refused everything must fail. */
import * as of from '@flowprism/openflow';
import type { Mode } from './modes.ts';
import { type Dice, packetOf, randomPacket, VALUES } from './packets.ts';
import { decidingFields, mayLeave, ownerOf, portsOf, type Slice } from './policies.ts';

const { OF10, Port } = of;

export interface Circumstances {
  dice: Dice;
  slices: Slice[];
  slice: Slice;
  switchVersion: of.Version;
  lacks: NonNullable<Mode['lacks']>;
  /** The switch's table is limited just now. */
  cramped: boolean;
}

const FIELDS_OF_ACTION = {
  pushVlan: ['vlan_vid'],
  popVlan: ['vlan_vid'],
  setVlanVid: ['vlan_vid'],
  setVlanPcp: ['vlan_vid'],
  setTpSrc: ['tcp_src', 'udp_src'],
  setTpDst: ['tcp_dst', 'udp_dst'],
};
const WITNESS_TRIES = 400;

function actionsOf(message): of.Action[] {
  const { apply = [], write = [] } = message.instructions ?? {};
  return [
    ...apply,
    ...write,
    ...(message.actions ?? []),
    ...(message.buckets ?? []).flatMap(({ actions }) => actions),
  ];
}

function sayableIn10(message): boolean {
  try {
    return Boolean(of.encode(OF10, message));
  } catch {
    return false;
  }
}

/** Why a slice may be refused what a private switch would take; undefined when nothing explains it. */
export function excuseFor(
  message: of.Message,
  kind: of.ErrorKind,
  circumstances: Circumstances,
): string | undefined {
  const { dice, slices, slice, switchVersion, cramped } = circumstances;
  const actions = actionsOf(message);
  const adds = message.type === 'flowMod' && message.command < of.FlowCommand.DELETE;
  const isForeign = ({ port }) => port < Port.MAX && !portsOf(slice).includes(port);

  if (cramped && adds && kind === 'flowModFailed.tableFull') return 'the switch is full';
  if (switchVersion === OF10 && !sayableIn10(message)) return 'the switch speaks 1.0';
  const lack = lackExcuse(message, kind, circumstances);
  if (lack) return lack;
  if (kind === 'badAction.badOutPort' && actions.some(isForeign)) return 'a foreign port';
  if (adds && kind === 'flowModFailed.eperm') {
    const owned = () => ownerOf(slices, randomPacket(dice, message.match)) === slice.name;
    if (!Array.from({ length: WITNESS_TRIES }).some(owned)) return 'outside the flowspace';
  }
  const grouped = actions.some(({ type }) => type === 'group');
  const chains = kind === 'badAction.badOutGroup' && grouped;
  if (message.type === 'groupMod' && (chains || kind === 'groupModFailed.chainedGroup'))
    return 'a chain to a missing group';
  const { write = [], goto } = message.instructions ?? {};
  if (
    kind === 'badAction.badOutPort' &&
    goto &&
    write.some(({ port }) => port === Port.FLOOD || port === Port.ALL)
  ) {
    return 'a flood in the action set before a goto';
  }
  const mayAbort =
    message.type === 'groupMod'
      ? kind === 'groupModFailed.eperm' &&
        message.command === of.ModCommand.MODIFY &&
        (message.groupType === of.GroupType.SELECT || grouped)
      : kind === 'badAction.unsupportedOrder' &&
        ((goto && write.length > 0) || (message.tableId > 0 && grouped));
  if (mayAbort) return 'a select group behind an action set';
  return headerExcuse(message, kind, circumstances);
}

/** What another make of switch cannot do. A 1.0 guest has no error for a field. */
function lackExcuse(message: of.Message, kind: of.ErrorKind, { lacks }: Circumstances): string | undefined {
  const sendsTo = (...ports) =>
    kind === 'badAction.badOutPort' && actionsOf(message).some(({ port }) => ports.includes(port));
  if (lacks.tablePort && sendsTo(Port.TABLE)) return 'the switch has no TABLE';
  const returns = actionsOf(message).some(({ type, port }) => type === 'group' || port === Port.CONTROLLER);
  if (
    lacks.cookiesInGroups &&
    kind === 'groupModFailed.eperm' &&
    message.command === of.ModCommand.MODIFY &&
    returns
  )
    return 'a group that may rewrite a packet-in';
  if (lacks.groups && message.type === 'groupMod') {
    if (kind === 'groupModFailed.outOfGroups') return 'the switch has no group left';
    if (message.groupType === of.GroupType.FAST_FAILOVER && sendsTo(Port.FLOOD, Port.ALL))
      return 'no group to spare for a flood';
  }
  if (message.type !== 'flowMod' || !['badMatch.badField', 'flowModFailed.unsupported'].includes(kind))
    return undefined;
  const { match, tableId } = message;
  const inIpv6 = lacks.ipv6 && match.exact('eth_type') === of.EthType.IPV6 ? ['ip_proto', 'ip_dscp'] : [];
  const lacking = [...inIpv6, ...(lacks.fields?.[tableId] ?? [])];
  return lacking.some((field) => match.has(field)) ? 'the table lacks a field' : undefined;
}

/** The reasons that depend on what the packets' headers may be when they leave. */
export function headerExcuse(
  message: of.Message,
  kind: of.ErrorKind,
  { slices, slice, lacks }: Circumstances,
): string | undefined {
  const actions = actionsOf(message);
  const changed = actions.flatMap((action) => FIELDS_OF_ACTION[action.type] ?? action.field ?? []);
  const grouped = actions.some(({ type }) => type === 'group');
  const echoes =
    message.type === 'packetOut' && (grouped || actions.some(({ port }) => port === Port.CONTROLLER));
  const nameless =
    lacks.cookiesInGroups &&
    (grouped || actions.some(({ port }) => port === Port.CONTROLLER && message.buckets));

  const barred = (port) => [0, ...VALUES.vlan_vid].some((vid) => !mayLeave(slice, vid, port));
  const goesOn = grouped || message.tableId > 0 || message.instructions?.goto || message.instructions?.write;

  if (
    kind === 'badAction.eperm' &&
    (slice.rewrites === 'inside' || echoes || nameless || (goesOn && portsOf(slice).some(barred)))
  ) {
    if (changed.some((field) => decidingFields(slices).has(field))) return 'a rewrite of a deciding field';
  }
  if (
    ['badRequest.badPacket', 'badAction.eperm'].includes(kind) &&
    echoes &&
    (grouped || changed.length > 0 || actions.some(({ type }) => type === 'decNwTtl'))
  ) {
    if (ownerOf(slices, packetOf(message.data, message.inPort)) !== slice.name)
      return 'a packet-in that could not find its way back';
  }
  if (kind === 'badAction.eperm' && echoes && grouped && slice.rewrites === 'anywhere')
    return 'a group that may rewrite a packet-in';
  const sends = actions.some(({ port }) => port !== undefined && port !== Port.CONTROLLER);
  return kind === 'badAction.badOutPort' && sends && portsOf(slice).some(barred)
    ? 'a port for some VLANs only'
    : undefined;
}

const MISSING = ['badAction.badOutGroup', 'meterModFailed.unknownMeter', 'meterModFailed.invalidMeter'];

/**
 * Whether the proxy and the private bridge answered alike. Of a missing group or meter, Open vSwitch has its own
 * choice of code, and says nothing when a modify selects no rule.
 */
export function agree(message: of.Message, shared?: of.ErrorKind, alone?: of.ErrorKind): boolean {
  if (message.type !== 'flowMod' || !MISSING.includes(shared)) return shared === alone;
  return MISSING.includes(alone) || (!alone && message.command !== of.FlowCommand.ADD);
}

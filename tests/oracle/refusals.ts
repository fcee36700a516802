/** A refused rule is not compared, so each refusal needs a reason: a proxy that refused everything must fail. */
import * as of from '@flowprism/openflow';
import { type Dice, packetOf, randomPacket, VALUES } from './packets.ts';
import { decidingFields, mayLeave, ownerOf, portsOf, type Slice } from './policies.ts';

const { OF10, Port } = of;

export interface Circumstances {
  dice: Dice;
  slices: Slice[];
  slice: Slice;
  switchVersion: of.Version;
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
  kind: of.ErrorKind | undefined,
  circumstances: Circumstances,
): string | undefined {
  const { dice, slices, slice, switchVersion, cramped } = circumstances;
  const ports = portsOf(slice);
  const actions = actionsOf(message);
  const outputs = actions.filter(({ type }) => type === 'output').map(({ port }) => port);
  const changed = actions.flatMap((action) => FIELDS_OF_ACTION[action.type] ?? action.field ?? []);
  const adds = message.type === 'flowMod' && message.command < of.FlowCommand.DELETE;

  if (cramped && adds && kind === 'flowModFailed.tableFull') return 'the switch is full';
  if (switchVersion === OF10 && !sayableIn10(message)) return 'the switch speaks 1.0';
  if (outputs.some((port) => port < Port.MAX && !ports.includes(port))) return 'a foreign port';
  if (adds && (!kind || kind === 'flowModFailed.eperm')) {
    const owned = () => ownerOf(slices, randomPacket(dice, message.match)) === slice.name;
    if (!Array.from({ length: WITNESS_TRIES }).some(owned)) return 'outside the flowspace';
  }
  const deciding = decidingFields(slices);
  const grouped = actions.some(({ type }) => type === 'group');
  const punts = outputs.includes(Port.CONTROLLER) || grouped;
  const echoes = message.type === 'packetOut' && punts;
  if (kind === 'badAction.eperm' && changed.some((field) => deciding.has(field))) {
    if (slice.rewrites === 'inside' || echoes) return 'a rewrite of a deciding field';
  }
  if (
    ['badRequest.badPacket', 'badAction.eperm'].includes(kind) &&
    echoes &&
    message.inPort === Port.CONTROLLER &&
    (grouped || changed.length > 0)
  ) {
    if (ownerOf(slices, packetOf(message.data, Port.CONTROLLER)) !== slice.name)
      return 'a packet-in that could not find its way back';
  }
  if (
    message.type === 'groupMod' &&
    (kind === 'groupModFailed.chainedGroup' || (grouped && kind === 'badAction.badOutGroup'))
  ) {
    return 'a chain to a missing group';
  }
  if (kind !== 'badAction.badOutPort') return undefined;
  const barred = (port) => [0, ...VALUES.vlan_vid].some((vid) => !mayLeave(slice, vid, port));
  if (ports.some(barred)) return 'a port for some VLANs only';
  const { write = [], goto } = message.instructions ?? {};
  if (goto && write.some(({ port }) => port === Port.FLOOD || port === Port.ALL))
    return 'a flood in the action set before a goto';
  return undefined;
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

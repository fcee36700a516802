/** Says one version's actions in the other. What they mean depends on the packets that they act on. */
import {
  encode,
  EthType,
  flowMod,
  hasPrerequisites,
  IpProto,
  OF10,
  OF13,
  output,
  Port,
  VLAN_PRESENT,
} from '@flowprism/openflow';
import type { Action, FieldName, Match, Version } from '@flowprism/openflow';
import { attempt, Refusal } from '../refusal.ts';
import type { Rule } from '../tables/rule.ts';
import { TAGGED, UNTAGGED } from '../strategies/tags.ts';

const TRANSPORTS: Partial<Record<number, 'tcp' | 'udp' | 'sctp'>> = {
  [IpProto.TCP]: 'tcp',
  [IpProto.UDP]: 'udp',
  [IpProto.SCTP]: 'sctp',
};

export function convert(
  actions: readonly Action[],
  match: Match,
  from: Version,
  to: Version,
): readonly Action[] {
  if (to === OF10) return withEnqueue(from === OF13 ? lower(actions, match) : actions);
  return from === OF10 ? lift(actions, match) : actions;
}

function lift(actions: readonly Action[], match: Match): Action[] {
  let tagged = TAGGED.covers(match);
  const setTag = (field: FieldName, value: number): Action[] => {
    const push: Action[] = tagged ? [] : [{ type: 'pushVlan', ethType: EthType.VLAN }];
    tagged = true;
    return [...push, { type: 'setField', field, value: BigInt(value) }];
  };
  return actions.flatMap((action): Action[] => {
    switch (action.type) {
      case 'setVlanVid':
        return setTag('vlan_vid', action.value | VLAN_PRESENT);
      case 'setVlanPcp':
        return setTag('vlan_pcp', action.value);
      case 'popVlan': {
        const pop = tagged ? [action] : [];
        tagged = false;
        return pop;
      }
      case 'setTpSrc':
      case 'setTpDst': {
        const transport = applies(match, 'ip_proto') ? TRANSPORTS[known(match, 'ip_proto')] : undefined;
        if (!transport) return [];
        const field = `${transport}_${action.type === 'setTpSrc' ? 'src' : 'dst'}` as const;
        return [{ type: 'setField', field, value: BigInt(action.value) }];
      }
      case 'setField':
        return applies(match, action.field) ? [action] : [];
      case 'enqueue':
        return [{ type: 'setQueue', queueId: action.queueId }, output(action.port, 0)];
      default:
        return [action];
    }
  });
}

/** In 1.0, setting a field that the packet lacks does nothing. */
function applies(match: Match, field: FieldName): boolean {
  if (hasPrerequisites(match, field)) return true;
  known(match, 'eth_type');
  return false;
}

function known(match: Match, field: FieldName): number {
  const value = match.exact(field);
  if (value !== undefined) return value;
  throw new Refusal(
    'badAction.matchInconsistent',
    `on an OpenFlow 1.3 switch this rewrite needs a match on ${field}`,
  );
}

function lower(actions: readonly Action[], match: Match): Action[] {
  let tag = TAGGED.covers(match) ? 'one' : UNTAGGED.covers(match) ? 'none' : 'unknown';
  return actions.flatMap((action, index): Action[] => {
    if (action.type === 'pushVlan') {
      if (tag !== 'none' || action.ethType !== EthType.VLAN) {
        throw new Refusal(
          'badAction.badTag',
          'OpenFlow 1.0 can only tag a packet that is matched as untagged',
        );
      }
      tag = 'one';
      const next = actions[index + 1];
      return next?.type === 'setField' && next.field === 'vlan_vid' ? [] : [{ type: 'setVlanVid', value: 0 }];
    }
    if (action.type === 'popVlan') tag = 'none';
    if (action.type !== 'setField') return [action];
    if (action.field.startsWith('vlan_') ? tag === 'one' : hasPrerequisites(match, action.field))
      return [action];
    throw new Refusal('badAction.matchInconsistent', `the match lacks the prerequisites of ${action.field}`);
  });
}

/** 1.0 names the queue in each output. */
function withEnqueue(actions: readonly Action[]): readonly Action[] {
  if (!actions.some(({ type }) => type === 'setQueue')) return actions;
  let queueId: number | undefined;
  return actions.flatMap((action): Action[] => {
    if (action.type === 'setQueue') {
      queueId = action.queueId;
      return [];
    }
    if (action.type !== 'output' || queueId === undefined) return [action];
    return action.port < Port.MAX || action.port === Port.IN_PORT
      ? [{ type: 'enqueue', port: action.port, queueId }]
      : [action];
  });
}

/** A rule for a guest of this version; undefined if that version cannot say it. */
export function asSeenBy(version: Version, rule: Rule, withInstructions: boolean) {
  const { tableId, priority, match, exact, icmpExcess, cookie, idleTimeout, hardTimeout, flags } = rule.mod;
  const instructions = withInstructions ? rule.mod.instructions : {};
  const seen = {
    tableId,
    priority,
    match,
    exact,
    icmpExcess,
    cookie,
    idleTimeout,
    hardTimeout,
    flags,
    instructions,
  };
  if (version === rule.version) return seen;
  return attempt(() => {
    if (version === OF10) encode(OF10, flowMod({ match, instructions }));
    if (version === OF10 || !instructions.apply) return seen;
    return { ...seen, instructions: { apply: convert(instructions.apply, match, OF10, OF13) } };
  });
}

import { FIELD_LIST, FIELDS, Match, VLAN_PRESENT } from '@flowprism/openflow';
import type { Action, FieldName } from '@flowprism/openflow';
import type { Rewrite } from '@flowprism/policy';
import { TAGGED } from '../strategies/tags.ts';

const LINK_FIELDS: readonly FieldName[] = ['eth_dst', 'eth_src', 'eth_type', 'vlan_vid', 'vlan_pcp'];
const PIPELINE_FIELDS: readonly FieldName[] = ['in_port', 'in_phy_port', 'metadata', 'tunnel_id'];
const maskOf = (fields: readonly FieldName[]) =>
  fields.reduce((mask, field) => mask.with(field, 0), Match.ALL);

const LINK = maskOf(LINK_FIELDS);
const PAYLOAD = maskOf(FIELD_LIST.map((field) => field.name))
  .forget(LINK)
  .forget(maskOf(PIPELINE_FIELDS));
const TAG = maskOf(['vlan_vid', 'vlan_pcp']);

/** Follows a list of actions, to know what may have become of a packet's header at each output. */
export class Header {
  #set = Match.ALL;
  #unknown = Match.ALL;
  /** The most VLAN tags that the packet can have; worked out when a tag is first touched. */
  #tags: number | undefined;
  readonly #mayBeTagged: () => boolean;

  constructor(mayBeTagged: () => boolean) {
    this.#mayBeTagged = mayBeTagged;
  }

  get changed(): boolean {
    return this.#set.span + this.#unknown.span > 0;
  }

  get rewrite(): Rewrite {
    if ((this.#tags ?? 0) < 2) return { set: this.#set, unknown: this.#unknown };
    // The next switch reads one tag and takes the second for the ethertype.
    const hidden = PAYLOAD.with('eth_type', 0);
    return { set: this.#set.forget(hidden), unknown: this.#unknown.overlay(hidden) };
  }

  /** What packets of `match` look like now. */
  image(match: Match): Match {
    const { set, unknown } = this.rewrite;
    return match.forget(unknown).overlay(set);
  }

  apply(action: Action): void {
    switch (action.type) {
      case 'setField':
        if (action.field !== 'vlan_vid') return this.#fix(Match.ALL.with(action.field, action.value));
        return this.#setTag(Match.ALL.with('vlan_vid', Number(action.value) | VLAN_PRESENT));
      case 'setVlanVid':
        return this.#setTag(Match.ALL.with('vlan_vid', action.value | VLAN_PRESENT));
      case 'setVlanPcp':
        return this.#setTag(TAGGED.with('vlan_pcp', action.value));
      case 'setTpSrc':
        return this.#fix(everyTransport('src', action.value));
      case 'setTpDst':
        return this.#fix(everyTransport('dst', action.value));
      case 'pushVlan':
        // The new tag copies the old one on some switches and is zero on others.
        if ((this.#tags = this.#countTags() + 1) > 1) this.#lose(TAG);
        return this.#fix(TAGGED);
      case 'popVlan':
        this.#tags = Math.max(0, this.#countTags() - 1);
        return this.#tags > 0 ? this.#lose(TAG) : this.#fix(TAG);
      case 'pushMpls':
      case 'popMpls':
        this.#lose(PAYLOAD);
        return this.#fix(Match.ALL.with('eth_type', action.ethType));
      case 'pushPbb':
      case 'popPbb':
        this.#tags = 1;
        return this.#lose(PAYLOAD.overlay(LINK));
      default:
        return;
    }
  }

  #countTags(): number {
    return this.#tags ?? (this.#mayBeTagged() ? 1 : 0);
  }

  #setTag(bits: Match): void {
    this.#tags = Math.max(1, this.#tags ?? 1);
    this.#fix(bits);
  }

  #fix(bits: Match): void {
    this.#set = this.#set.overlay(bits);
    this.#unknown = this.#unknown.forget(bits);
  }

  #lose(bits: Match): void {
    this.#set = this.#set.forget(bits);
    this.#unknown = this.#unknown.overlay(bits);
  }
}

/** A 1.0 action sets the port of whichever transport the packet has. */
function everyTransport(end: 'src' | 'dst', value: number): Match {
  const fields = (['tcp', 'udp', 'sctp'] as const).map((protocol) => FIELDS[`${protocol}_${end}`].name);
  return fields.reduce((match, field) => match.with(field, value), Match.ALL);
}

/** Actions in the order in which an action set or a bucket runs them (OpenFlow 1.3, section 5.10). */
export function inSetOrder(actions: readonly Action[]): Action[] {
  const distinct = new Map(
    actions.map((action) => [action.type === 'setField' ? action.field : action.type, action]),
  );
  return [...distinct.values()].sort((a, b) => SET_ORDER.indexOf(a.type) - SET_ORDER.indexOf(b.type));
}

// prettier-ignore
const SET_ORDER: readonly Action['type'][] = [
  'copyTtlIn', 'popVlan', 'popMpls', 'popPbb', 'pushMpls', 'pushPbb', 'pushVlan', 'copyTtlOut', 'decMplsTtl',
  'decNwTtl', 'setMplsTtl', 'setNwTtl', 'setField', 'setQueue', 'group', 'output',
];

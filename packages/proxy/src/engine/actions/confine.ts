/** Holds a list of actions to the slice: its ports, its flowspace, its groups and its queue. */
import { formatKey, formatPort, Match, OF10, output, Port, WHOLE_PACKET } from '@flowprism/openflow';
import type { Action, ErrorKind, FieldName, MeterMod } from '@flowprism/openflow';
import { touches } from '@flowprism/policy';
import { Refusal } from '../refusal.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import type { Strategy } from '../strategies/strategy.ts';
import { TAGGED } from '../strategies/tags.ts';
import { floodGroupId } from '../tables/group-ids.ts';
import type { Groups } from '../tables/groups.ts';
import type { IdTable } from '../tables/id-table.ts';
import { Header } from './header.ts';

/** All that decides what a slice's actions become. */
export interface ActionContext {
  readonly policy: SlicePolicy;
  readonly strategy: Strategy;
  readonly groups: Groups;
  readonly meters: IdTable<MeterMod>;
  readonly hasBuffers: boolean;
}

/** On flat only the cookie says whose a packet-in is, and by the spec one that a group sends has none. */
export function groupsHideSender({ name, first }: Strategy): boolean {
  return name === 'flat' && !first.dialect.generous;
}

/** A new message is refused. A rule that a later policy turned against only loses the actions at fault. */
export type OnViolation = 'refuse' | 'omit';

/** Where the actions stand. A set or a bucket holds one output at most. */
export type Setting = 'rule' | 'set' | 'packet' | 'probe';

/** Fields that decide what the others mean, or whose packet this is. */
const FIXED_FIELDS = new Set<FieldName>([
  'in_port',
  'in_phy_port',
  'metadata',
  'eth_type',
  'ip_proto',
  'ipv6_exthdr',
]);
/** Enough of a buffered packet to read all its headers. */
const HEADER_BYTES = 256;

export class Confinement {
  /** The actions for the switch, still in the guest's version. */
  readonly actions: Action[] = [];
  /** What the packets that go to the controller look like. */
  readonly toController: { match: Match; maxLen: number }[] = [];
  /** The same would come of any match of this kind (see `kindOf`), or else of any with this ingress port too. */
  general: boolean;
  usesIngress = false;
  readonly #context: ActionContext;
  readonly #policy: SlicePolicy;
  readonly #match: Match;
  readonly #setting: Setting;
  readonly #onViolation: OnViolation;
  readonly #header: Header;

  /** The actions will meet only packets of `match` that the slice owns. */
  constructor(context: ActionContext, match: Match, setting: Setting, onViolation: OnViolation) {
    const { policy } = context;
    this.general = !policy.vlansDiffer;
    this.#context = context;
    this.#policy = policy;
    this.#match = match;
    this.#setting = setting;
    this.#onViolation = onViolation;
    this.#header = new Header(() => {
      const tagged = match.intersect(TAGGED);
      const may =
        tagged !== undefined && (!policy.confined || policy.ownership.ownsSome(policy.slice.name, tagged));
      if (tagged && !may) this.general = false;
      return may;
    });
  }

  add(actions: readonly Action[]): this {
    for (const action of actions) {
      // Open vSwitch runs the actions after TABLE on the packet as the tables left it, which nothing has checked.
      const last = this.actions.at(-1);
      if (last?.type === 'output' && last.port === Port.TABLE)
        throw new Refusal('badAction.badOutPort', 'TABLE must be the last action of a packet-out');
      this.#add(action);
    }
    return this;
  }

  /** Whether the packet is still the slice's, so that it may go on to a table or a group. */
  staysInside(): boolean {
    // What follows is held to the VLANs of each port only for packets that the slice owns.
    return this.#allow(this.#escape(undefined, this.#policy.vlansDiffer));
  }

  #add(action: Action): void {
    const { queue, foreignMarks } = this.#policy;
    if ('queueId' in action && action.queueId !== (queue ?? 0)) {
      this.#allow(this.#refusal('badAction.badQueue', `queue ${action.queueId} is not the slice's`));
    }
    switch (action.type) {
      case 'output':
        return this.#output(action.port, action.maxLen);
      case 'enqueue':
        return this.#output(action.port, 0);
      case 'setQueue':
        return;
      case 'group':
        return this.#group(action.groupId);
      case 'experimenter':
        throw new Refusal(
          'badAction.badExperimenter',
          'vendor actions cannot be checked, so none is passed on',
        );
      case 'setField':
        if (FIXED_FIELDS.has(action.field))
          throw new Refusal('badAction.badSetType', `${action.field} cannot be set`);
        if (action.field === 'ip_dscp' && foreignMarks.includes(Number(action.value))) {
          this.#allow(
            this.#refusal('badAction.badSetArgument', "that DSCP value selects another slice's queue"),
          );
          return;
        }
    }
    this.#header.apply(action);
    this.actions.push(action);
  }

  #output(port: number, maxLen: number): void {
    if (port === Port.FLOOD || port === Port.ALL) return this.#flood(port);
    if (!this.#allow(this.#forbidden(port)) || this.#policy.muted.includes(port)) return;
    if (port !== Port.CONTROLLER) return void this.actions.push(output(port, maxLen));
    this.toController.push({ match: this.#header.image(this.#match), maxLen });
    // The proxy needs the headers to tell whose packet it is, and cuts the packet itself.
    const { hasBuffers: buffers, strategy } = this.#context;
    const flat = strategy.name === 'flat';
    this.actions.push(output(port, flat ? WHOLE_PACKET : buffers ? Math.max(maxLen, HEADER_BYTES) : maxLen));
  }

  #flood(kind: typeof Port.FLOOD | typeof Port.ALL): void {
    const policy = this.#policy;
    const escape = this.#escape();
    if (!escape && policy.floodGroups && (this.#setting === 'rule' || this.#setting === 'set')) {
      return void this.actions.push({ type: 'group', groupId: floodGroupId(policy.id, kind) });
    }
    this.usesIngress = true;
    const ingress = this.#match.exact('in_port');
    const others = (kind === Port.FLOOD ? policy.flood : policy.all).filter((port) => port !== ingress);
    // Leaving out a port that some of the packets may take would lose them without a word.
    const takes = (port: number) => !this.#lacksVlan(port) && this.#allow(this.#forbidden(port));
    const ports = escape || policy.vlansDiffer ? others.filter(takes) : others;
    if (this.#setting !== 'set') this.actions.push(...ports.map((port) => output(port, 0)));
    else this.#allow(this.#refusal('badAction.badOutPort', 'this slice can flood only from an action list'));
  }

  /** Whether the slice has the port for none of the VLANs that the packets may have by now. */
  #lacksVlan(port: number): boolean {
    const { vlansDiffer, ownership, slice } = this.#policy;
    const { rewrite } = this.#header;
    if (!vlansDiffer || this.#setting === 'probe') return false;
    if (ownership.mayLeave(slice.name, this.#match, rewrite, port)) return false;
    if (rewrite.set.exact('vlan_vid') !== undefined || this.#match.exact('vlan_vid') !== undefined)
      return true;
    const rules = slice.flowspace.filter((rule) => rule.action === 'allow' && rule.ports.has(port));
    return !rules.some(({ cubes }) =>
      cubes.some((cube) => {
        const part = this.#match.intersect(cube.forget(cube.without('vlan_vid')));
        return part !== undefined && ownership.ownsSome(slice.name, part);
      }),
    );
  }

  #group(groupId: number): void {
    const group = this.#context.groups.get(groupId);
    if (!group) return void this.#allow(new Refusal('badAction.badOutGroup', `there is no group ${groupId}`));
    if (!this.staysInside()) return;
    if (this.#context.groups.reachesController(groupId)) {
      if (!this.#policy.confined && !this.#findsWayBack(groupId)) return;
      this.toController.push({ match: this.#header.image(this.#match), maxLen: WHOLE_PACKET });
    }
    this.actions.push({ type: 'group', groupId: group.switchId });
  }

  /** What reaches the controller with no rule's name on it goes to whoever owns its headers by then. */
  #findsWayBack(groupId: number): boolean {
    const { groups, strategy } = this.#context;
    if (this.#setting !== 'packet')
      return !groupsHideSender(strategy) || this.#allow(this.#escape(undefined, true));
    if (!this.#allow(this.#escape(undefined, true))) return false;
    if (!groups.leadsTo(groupId, ({ buckets }) => buckets.some(({ actions }) => actions.some(rewrites))))
      return true;
    const reason = `under rewrites: anywhere, a packet-out may not use group ${groupId}, which rewrites and sends to the controller`;
    return this.#allow(this.#refusal('badAction.eperm', reason));
  }

  #forbidden(port: number): Refusal | undefined {
    const { ports, normal, vlansDiffer, ownership, slice } = this.#policy;
    const refuse = (why: string) => this.#refusal('badAction.badOutPort', `${formatPort(port)} ${why}`);
    // With no cookie or metadata to go by, a packet-in goes to whoever owns its headers.
    const { strategy } = this.#context;
    const unlabelled =
      this.#setting === 'packet' ||
      strategy.first.dialect.version === OF10 ||
      (this.#setting === 'set' && groupsHideSender(strategy));
    if (port === Port.CONTROLLER) return this.#escape(undefined, unlabelled);
    if (port === Port.TABLE)
      return this.#setting === 'packet' ? this.#escape(undefined, true) : refuse('is for packet-outs');
    if (port === Port.NORMAL) {
      return normal ? this.#escape() : refuse('is only for the slice that owns all that no other does');
    }
    if (port !== Port.IN_PORT) {
      if (port === 0 || (port > Port.MAX && port !== Port.LOCAL)) return refuse('is not a port');
      if (!ports.has(port))
        return this.#refusal('badAction.badOutPort', `port ${formatPort(port)} is not in the slice`);
    }
    if (vlansDiffer && this.#setting !== 'probe') {
      if (!ownership.mayLeave(slice.name, this.#match, this.#header.rewrite, port)) {
        return this.#refusal(
          'badAction.badOutPort',
          `the slice has port ${formatPort(port)} only for other VLANs`,
        );
      }
    }
    return this.#escape(port === Port.IN_PORT ? undefined : port);
  }

  #escape(outPort?: number, always = false): Refusal | undefined {
    const { confined, ownership, slice } = this.#policy;
    if (!(confined || always) || !this.#header.changed || this.#setting === 'probe') return undefined;
    if (touches(this.#header.rewrite, ownership.examined)) this.general = false;
    const packet = ownership.escape(slice.name, this.#match, this.#header.rewrite, outPort);
    if (packet === undefined) return undefined;
    const reason =
      packet === 'undecided'
        ? 'the rewrite is too intricate to prove that it stays in the flowspace; narrow the match'
        : `the rewrite takes ${formatKey(packet)} out of the flowspace${confined ? ' (rewrites: inside)' : ', which rewrites: anywhere allows only before an output to a port'}`;
    return this.#refusal('badAction.eperm', reason);
  }

  #refusal(kind: ErrorKind, reason: string): Refusal {
    const { at, lines } = this.#policy.slice;
    if (kind === 'badAction.eperm') return new Refusal(kind, reason, lines.rewrites);
    return new Refusal(kind, reason, kind === 'badAction.badOutPort' ? lines.topology : at);
  }

  #allow(refusal: Refusal | undefined): boolean {
    if (refusal && this.#onViolation === 'refuse') throw refusal;
    return refusal === undefined;
  }
}

/** Whether an action changes the packet's header. */
export function rewrites({ type }: Action): boolean {
  return !['output', 'enqueue', 'group', 'setQueue'].includes(type);
}

/** Checks actions whose packets are not known here: those of a group's bucket. */
export function confineSet(
  context: ActionContext,
  actions: readonly Action[],
  onViolation: OnViolation,
): Confinement {
  return new Confinement(context, Match.ALL, 'set', onViolation).add(actions);
}

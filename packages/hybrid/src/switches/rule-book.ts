/**
 * What the controller wants on each switch, and the flow-mods that make it so.
 *
 * Rules are held by leases. A rule stays while any lease holds it, so paths share labels freely. Of the
 * leases on one key the latest decides the actions: taking a lease flips a rule in one flow-mod, and
 * releasing it after a refusal flips it back.
 */
import { EVERY_FLOW, FlowCommand, FlowFlag, flowMod } from '@flowprism/openflow';
import type { ErrorKind, FlowIdentity, FlowRemoved, FlowStats } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { Channel } from './channel.ts';
import { isOurCookie, ruleKey } from './rule.ts';
import type { Rule } from './rule.ts';

export interface RuleFailure {
  readonly rule: Rule;
  readonly kind: ErrorKind | 'disconnected';
}

export interface Lease {
  /** Settles once every switch has confirmed, with the rules that were refused. */
  readonly confirmed: Promise<RuleFailure[]>;
  /** Those that are still missing now. */
  failures(): RuleFailure[];
  release(): void;
}

type Switch = Pick<Channel, 'send' | 'barrier' | 'stats'>;

interface Entry {
  /** By lease, oldest first. */
  readonly holders: Map<object, Rule>;
  wanted: Rule;
  /** The cookie last sent or found. */
  onSwitch?: bigint;
  failure?: RuleFailure['kind'];
  confirmed?: Promise<unknown>;
  /** Orders its last flow-mod against an audit. */
  sentAt: number;
}

interface Table {
  readonly entries: Map<string, Entry>;
  /** Cookies by key of the rules that an earlier connection left. */
  inherited: Map<string, bigint>;
  channel?: Switch;
}

export class RuleBook {
  flowMods = 0;
  private readonly tables = new Map<Dpid, Table>();

  hold(rules: readonly Rule[]): Lease {
    const token = {};
    const waits = new Set<Promise<unknown> | undefined>();
    const entries = rules.map((rule) => {
      const table = this.table(rule.dpid);
      let entry = table.entries.get(rule.key);
      if (!entry) {
        entry = { holders: new Map(), wanted: rule, onSwitch: table.inherited.get(rule.key), sentAt: 0 };
        table.entries.set(rule.key, entry);
        table.inherited.delete(rule.key);
      }
      entry.holders.set(token, rule);
      entry.wanted = rule;
      this.sync(table, entry);
      waits.add(entry.confirmed);
      return entry;
    });
    const failures = () =>
      entries.flatMap(({ failure }, i) => (failure ? [{ rule: rules[i]!, kind: failure }] : []));
    return {
      confirmed: Promise.all(waits).then(failures),
      failures,
      release: () => entries.forEach((entry) => this.drop(entry, token)),
    };
  }

  /** Reads the switch's rules first, so that those already there are not sent again. */
  async connect(dpid: Dpid, channel: Switch): Promise<void> {
    const found = await readRules(channel);
    const table = this.table(dpid);
    table.channel = channel;
    table.inherited = new Map(found.map((flow) => [ruleKey(flow.priority, flow.match), flow.cookie]));
    for (const [key, entry] of table.entries) {
      entry.onSwitch = table.inherited.get(key);
      entry.failure = undefined;
      table.inherited.delete(key);
      this.sync(table, entry);
    }
  }

  disconnect(dpid: Dpid, channel: Switch): void {
    const table = this.tables.get(dpid);
    if (table?.channel === channel) table.channel = undefined;
  }

  /** Removes our rules that nothing holds, and restores those that have gone missing. */
  async audit(dpid: Dpid): Promise<void> {
    const table = this.table(dpid);
    const { channel } = table;
    if (!channel) return;
    const askedAt = this.flowMods;
    const found = await readRules(channel);
    if (table.channel !== channel) return;
    const present = new Set(found.map((flow) => flow.cookie));
    const wanted = new Set([...table.entries.values()].map((entry) => entry.wanted.cookie));
    table.inherited.clear();
    for (const flow of found) {
      if (wanted.has(flow.cookie) || table.entries.has(ruleKey(flow.priority, flow.match))) continue;
      this.remove(channel, flow);
    }
    for (const entry of table.entries.values()) {
      if (entry.sentAt > askedAt || present.has(entry.wanted.cookie)) continue;
      entry.onSwitch = undefined;
      this.sync(table, entry);
    }
  }

  /** The switch has timed a rule out, so its release has nothing to delete. */
  expired(dpid: Dpid, { priority, match }: FlowRemoved): void {
    const entry = this.table(dpid).entries.get(ruleKey(priority, match));
    if (entry) entry.onSwitch = undefined;
  }

  size(dpid: Dpid): number {
    return this.table(dpid).entries.size;
  }

  has(rule: Rule): boolean {
    return this.table(rule.dpid).entries.has(rule.key);
  }

  rules(dpid: Dpid): Rule[] {
    return [...this.table(dpid).entries.values()].map((entry) => entry.wanted);
  }

  private table(dpid: Dpid): Table {
    let table = this.tables.get(dpid);
    if (!table) this.tables.set(dpid, (table = { entries: new Map(), inherited: new Map() }));
    return table;
  }

  private sync({ channel }: Table, entry: Entry): void {
    const { priority, match, cookie, idleTimeout, actions } = entry.wanted;
    if (entry.onSwitch === cookie && !entry.failure) return;
    if (!channel) {
      entry.failure = 'disconnected';
      return;
    }
    const before = entry.onSwitch;
    const sentAt = ++this.flowMods;
    Object.assign(entry, { onSwitch: cookie, failure: undefined, sentAt });
    const fail = (kind: RuleFailure['kind']) => {
      if (entry.sentAt === sentAt) entry.failure = kind;
    };
    const flags = idleTimeout > 0 ? FlowFlag.SEND_FLOW_REM : 0;
    const instructions = actions.length > 0 ? { apply: actions } : {};
    channel.send(flowMod({ priority, match, cookie, idleTimeout, flags, instructions }), (kind) => {
      if (entry.sentAt === sentAt) entry.onSwitch = before;
      fail(kind);
    });
    entry.confirmed = channel.barrier().then((answered) => answered || fail('disconnected'));
  }

  private drop(entry: Entry, token: object): void {
    const held = entry.holders.get(token);
    if (!held) return;
    entry.holders.delete(token);
    const table = this.table(held.dpid);
    if (entry.holders.size === 0) {
      table.entries.delete(held.key);
      if (table.channel && entry.onSwitch !== undefined) this.remove(table.channel, held);
    } else if (entry.wanted === held) {
      for (const rule of entry.holders.values()) entry.wanted = rule;
      if (entry.wanted.cookie !== held.cookie) this.sync(table, entry);
    }
  }

  private remove(channel: Switch, { priority, match }: Omit<FlowIdentity, 'tableId'>): void {
    this.flowMods++;
    channel.send(flowMod({ command: FlowCommand.DELETE_STRICT, priority, match }));
  }
}

async function readRules(channel: Switch): Promise<FlowStats[]> {
  const parts = await channel.stats({ kind: 'flow', ...EVERY_FLOW });
  return parts.flatMap((part) => part.entries).filter((flow) => isOurCookie(flow.cookie));
}

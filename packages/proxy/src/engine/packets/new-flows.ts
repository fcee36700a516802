/** Keeps packet-ins from using up the switch's CPU (the FlowVisor paper, section 4.4). */
import { hasPrerequisites, Match, OF10, Port } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import type { FlowspaceRule, OwnershipEntry } from '@flowprism/policy';
import { TokenBucket } from '../datapath/token-bucket.ts';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { LIMITS } from '../limits.ts';
import { ownEntry } from '../strategies/entry.ts';
import type { Cause } from '../tables/causes.ts';
import { actionsOf, isToController, MISS_RANK } from '../tables/rule.ts';
import type { Millis } from '../time.ts';

const DROP_SECONDS = 1;
/**
 * What a switch sends between the end of one drop rule and the arrival of the next is a debt. Against a fast flood
 * or a slow control channel it exceeds a second's allowance, and the next drop rule is longer by that much.
 */
const MAX_DEBT_SECONDS = 4;
/** A switch takes up to half a second more to lift a drop rule, and the bucket must hold what accrues meanwhile. */
const BURST_SECONDS = 1.5;
/** Below every band of flat, above its table-miss entry. */
const UNOWNED_PRIORITY = 1;
/** Drop rules in any one second, for one slice or for unowned packets. */
const MAX_DROP_RULES = 64;

/**
 * One slice's limit on new flows. Where the switch has a meter, that does the work. Elsewhere, when the
 * bucket is empty, the flowspace rules that drained it get a drop rule for a second.
 */
export class NewFlowGate {
  readonly #tables: SliceTables;
  /** What guests may hear, and what the switch has sent: the second goes into debt. */
  #delivery: TokenBucket | undefined;
  #load: TokenBucket | undefined;
  readonly #unheard = new TokenBucket(LIMITS.unheardPerSecond, LIMITS.unheardPerSecond);
  /** For the current second: the packet-ins of each flowspace rule, and the zones that have a drop rule. */
  readonly #recent = new Map<FlowspaceRule, number>();
  readonly #dropping = new Map<string, Millis>();
  #windowEnd: Millis = 0;

  readonly #flowSwitch: FlowSwitch;

  constructor(tables: SliceTables, flowSwitch: FlowSwitch) {
    this.#flowSwitch = flowSwitch;
    this.#tables = tables;
  }

  admit(key: PacketKey, cause: Cause | undefined): boolean {
    const { policy, datapath } = this.#tables;
    const rate = policy.slice.limits.newFlowsPerSecond;
    if (rate === undefined) return true;
    const zone = policy.newFlowMeter === undefined ? datapath.ownership.classify(key) : undefined;
    if (zone === undefined) return this.admitCopy();
    const load = (this.#load = TokenBucket.retune(this.#load, rate, BURST_SECONDS)!);
    const debt = Math.min(load.wait(datapath.now) / 1000, MAX_DEBT_SECONDS);
    if (debt < MAX_DEBT_SECONDS) load.spend(1);
    const count = this.#count(zone.rule);
    // A quiet rule is not made to pay for a noisy one.
    if (this.#recent.size > 1 && count <= rate / this.#recent.size / 2) {
      this.#delivery?.spend(1);
      return true;
    }
    if (debt > 0 && this.#dropRuleHides(cause)) {
      this.#drop(zone, key, cause !== undefined, DROP_SECONDS + Math.round(debt));
    }
    return this.admitCopy();
  }

  admitCopy(): boolean {
    const { policy, datapath, virtual } = this.#tables;
    this.#delivery = TokenBucket.retune(this.#delivery, policy.slice.limits.newFlowsPerSecond, BURST_SECONDS);
    if (this.#delivery?.take(datapath.now) ?? true) return true;
    virtual.counters.packetInsLimited++;
    return false;
  }

  /** A miss that no guest heard. When they come fast, the switch can drop them itself. */
  unheard(key: PacketKey): void {
    const { datapath, flat, flows, virtual } = this.#tables;
    if (this.#unheard.take(datapath.now) || virtual.guests.some((guest) => guest.version === OF10)) return;
    const zone = datapath.ownership.classify(key);
    if (virtual.frozen) return;
    if (!flat) flows.listenForMisses(false);
    else if (zone) this.#drop(zone, key, false);
  }

  /** Whether a drop rule would stop these packet-ins and nothing else. */
  #dropRuleHides(cause: Cause | undefined): boolean {
    if (cause === undefined) return true;
    if (cause.rank !== MISS_RANK || cause.tableId !== 0) return false;
    const { rules } = this.#tables;
    const { mod } = rules.read(rules.store.byId(cause.id));
    return mod.instructions.goto === undefined && actionsOf(mod).every(isToController);
  }

  #count(rule: FlowspaceRule): number {
    const { now } = this.#tables.datapath;
    if (now >= this.#windowEnd) {
      this.#windowEnd = now + 1000;
      // Halved, not cleared, so that a rule is still known for noisy when its drop rule lifts.
      for (const [each, count] of this.#recent) {
        if (count > 1) this.#recent.set(each, count >> 1);
        else this.#recent.delete(each);
      }
    }
    const count = (this.#recent.get(rule) ?? 0) + 1;
    this.#recent.set(rule, count);
    return count;
  }

  #drop(zone: OwnershipEntry, key: PacketKey, overMissRule: boolean, seconds = DROP_SECONDS): void {
    const { policy, strategy, datapath, virtual } = this.#tables;
    if (
      this.#flowSwitch.rearranging.size > 0 ||
      zone.owner !== policy.slice ||
      !due(this.#dropping, `${zone.index} ${zone.ports.isAll || key[0]}`, datapath.now)
    )
      return;
    const entries = strategy.dropRules(policy, zone, Match.ofKey(key), overMissRule);
    virtual.counters.dropRules += entries.length;
    this.#flowSwitch.dropRules.apply(entries, seconds);
  }
}

/** On flat, packets that nobody owns reach the proxy. When they come fast, their source is dropped for a second. */
export class UnownedGate {
  readonly #flowSwitch: FlowSwitch;
  readonly #bucket = new TokenBucket(LIMITS.unheardPerSecond, LIMITS.unheardPerSecond);
  readonly #dropping = new Map<string, Millis>();

  constructor(flowSwitch: FlowSwitch) {
    this.#flowSwitch = flowSwitch;
  }

  arrived(key: PacketKey): void {
    const flowSwitch = this.#flowSwitch;
    const { datapath, dialect } = flowSwitch;
    const { ownership } = datapath;
    datapath.counters.unowned++;
    if (
      this.#bucket.take(datapath.now) ||
      !flowSwitch.flat ||
      flowSwitch.rearranging.size > 0 ||
      key[0]! >>> 0 > Port.MAX
    )
      return;
    if (!due(this.#dropping, `${key[0]} ${key[2]! & 0xffff} ${key[3]}`, datapath.now)) return;
    const packet = Match.ofKey(key);
    const port = Match.ALL.with('in_port', key[0]! >>> 0);
    const narrow = ownership.examined.fields().reduce((match, field) => {
      const carried =
        field === 'vlan_pcp' || !hasPrerequisites(packet, field) ? undefined : packet.get(field);
      return carried ? match.with(field, carried.value) : match;
    }, port);
    const widest = [port, dialect.widen(narrow)].find((match) => ownership.isUnowned(match));
    if (widest)
      flowSwitch.dropRules.apply(
        [ownEntry(flowSwitch.strategy.first.id, UNOWNED_PRIORITY, widest, {})],
        DROP_SECONDS,
      );
  }
}

/** Whether this drop rule may be applied now; if so, it is noted. */
function due(dropping: Map<string, Millis>, name: string, now: Millis): boolean {
  if ((dropping.get(name) ?? 0) > now) return false;
  for (const [other, until] of dropping) if (until <= now) dropping.delete(other);
  if (dropping.size >= MAX_DROP_RULES) return false;
  dropping.set(name, now + 1000 * DROP_SECONDS);
  return true;
}

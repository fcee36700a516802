import { isDeepStrictEqual } from 'node:util';
import { crc32 } from 'node:zlib';
import { decode, encode, FlowCommand, MeterFlag } from '@flowprism/openflow';
import type { FlowMod, FlowStats, Message, MeterConfig, ReportedFlow, Version } from '@flowprism/openflow';
import { hasWords } from '../actions/memo.ts';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import { LIMITS } from '../limits.ts';
import { attempt } from '../refusal.ts';
import { entryKey, hashAt, OWN_COOKIE } from '../strategies/entry.ts';
import type { Entries, Entry, EntryId } from '../strategies/entry.ts';
import { command, noContents, steps } from '../strategies/transition.ts';
import { HashIndex } from '../tables/hash-index.ts';
import type { Millis } from '../time.ts';
import { finish, forEach } from '../work.ts';
import type { Work } from '../work.ts';
import { behaviourOf, expectedAt } from './expected.ts';
import type { Survey } from './survey.ts';

/** The longest that a drop rule for new flows lasts. The switch removes those by itself. */
const DROP_RULE_SECONDS = 5;

/** `words` is a digest of what was written and what is listed, the same wherever the two differ in that way. */
interface Difference {
  readonly words: number;
}

/**
 * How one listing differs from what the proxy expects. Each part is compared in its turn, while guests go on
 * writing, so a difference may be no more than a request or an expiry on its way.
 */
export class Comparison {
  /** Entries that the proxy has no record of. Entries whose matches have extensions can share a key. */
  readonly strays = new Map<string, FlowStats>();
  /** The proxy's entries with another cookie, timeout or instructions. */
  readonly altered = new Map<string, Difference & { readonly flow: FlowStats }>();
  readonly missing: Entries = new Map();
  /** The keys of the missing entries whose rules were written after the listing was asked for. */
  readonly late = new Set<string>();
  /** The proxy's groups and meters that are missing or altered, with what would put each right. */
  readonly resources = new Map<string, Difference & { readonly mod: Message }>();
  readonly #flowSwitch: FlowSwitch;
  readonly #askedAt: Millis;
  readonly #spellings: ReadonlySet<number>;
  /** The hashes of the expected entries that were listed. Two that collide in one audit do not in the next. */
  readonly #seen = new HashIndex();
  readonly #salt = Math.floor(Math.random() * 256);

  /** `spellings` are the differences that are known to be the switch's way with words. */
  constructor(flowSwitch: FlowSwitch, spellings: ReadonlySet<number>) {
    this.#flowSwitch = flowSwitch;
    this.#askedAt = flowSwitch.datapath.now;
    this.#spellings = spellings;
  }

  take(listed: ReportedFlow): void {
    const hash = hashAt(listed, this.#salt);
    const again = this.#seen.first(hash) !== 0;
    if (!again && this.#agrees(listed)) return this.#seen.add(hash, 1);
    const flow = listed.decode();
    const { cookie, hardTimeout, instructions } = flow;
    const brief = cookie === OWN_COOKIE && hardTimeout > 0 && hardTimeout <= DROP_RULE_SECONDS;
    const key = entryKey(flow);
    const expected = expectedAt(this.#flowSwitch, flow, key);
    if (!expected) {
      if (!brief || instructions.apply?.length || instructions.goto !== undefined) this.#stray(key, flow);
      return;
    }
    if (!again) this.#seen.add(hash, 1);
    const words = differenceOf(expected.entry, flow, this.#flowSwitch.dialect.version);
    const differs = words !== undefined && !this.#spellings.has(words);
    const twin = this.altered.get(key);
    // Of two entries that are listed alike, the one that differs is someone else's.
    if (again && differs) this.#stray(key, flow);
    else if (differs) this.altered.set(key, { words, flow });
    else if (twin && this.altered.delete(key)) this.#stray(key, twin.flow);
  }

  /** The listing is whole. */
  *finish(found: Survey): Work {
    const unseen = (entry: EntryId) => this.#seen.first(hashAt(entry, this.#salt)) === 0;
    const note = (entry: Entry) => unseen(entry) && this.missing.set(entry.key, entry);
    yield* forEach(this.#flowSwitch.own.entries, ([, entry]) => note(entry));
    for (const { entries, flows, rules } of this.#flowSwitch.slices.values()) {
      if (flows.missEntry) note(flows.missEntry);
      yield* forEach(entries.places(), (place) => {
        const ref = entries.look(place);
        if (ref === 0 || !unseen(entries.load(ref, place))) return;
        // A rule that is newer than the listing matters only if a stray may be its entry.
        const late = rules.store.installedAt(ref) > this.#askedAt;
        if (late && this.strays.size === 0) return;
        const entry = entries.entry(ref, place);
        note(entry);
        if (late) this.late.add(entry.key);
      });
    }
    this.#compareResources(found);
  }

  /** Whether it is a rule's entry, byte for byte. Nearly all are, and need not be decoded. */
  #agrees(listed: ReportedFlow): boolean {
    const entries = this.#flowSwitch.tablesOf(listed)?.entries;
    const place = listed.opaque ? undefined : entries?.placeOf(listed);
    if (!entries || !place) return false;
    const { words } = entries.encode(place.before, place);
    const entry = entries.load(place.before, place);
    const sameCookie = entry.cookieHigh === listed.cookieHigh && entry.cookieLow === listed.cookieLow;
    const sameTimes = entry.idleTimeout === listed.idleTimeout && !entry.hardTimeout === !listed.hardTimeout;
    return sameCookie && sameTimes && hasWords(listed.view, listed.instructionsAt, listed.end, words);
  }

  #compareResources({ groups, meters }: Survey): void {
    const [held, wanted] = [noContents(), noContents()];
    for (const tables of this.#flowSwitch.slices.values()) tables.fixedContents(wanted);
    for (const group of groups) if (wanted.groups.has(group.groupId)) held.groups.set(group.groupId, group);
    for (const meter of meters) {
      const ours = wanted.meters.get(meter.meterId);
      if (ours)
        held.meters.set(ours.meterId, isDeepStrictEqual(effectOf(ours), effectOf(meter)) ? ours : meter);
    }
    for (const mod of finish(steps(held, wanted)).phases.flat()) {
      if (mod.type !== 'groupMod' && mod.type !== 'meterMod') continue;
      const [id, listed] =
        mod.type === 'groupMod'
          ? [mod.groupId, held.groups.get(mod.groupId)]
          : [mod.meterId, held.meters.get(mod.meterId)];
      const words = crc32(
        JSON.stringify([mod, listed], (_, value: unknown) =>
          typeof value === 'bigint' ? `${value}` : value,
        ),
      );
      if (!listed || !this.#spellings.has(words)) this.resources.set(`${mod.type} ${id}`, { words, mod });
    }
  }

  #stray(key: string, flow: FlowStats): void {
    if (this.strays.size < LIMITS.foreignFlows) this.strays.set(key, flow);
  }
}

function differenceOf(entry: Entry, flow: FlowStats, version: Version): number | undefined {
  const [written, listed] = [behaviourOf(entry), behaviourOf(flow)];
  const sameCookie = entry.cookie === flow.cookie;
  if (sameCookie && written === listed) return undefined;
  // The wire has fewer words than the model: 1.0 has one action for a TCP port and a UDP port.
  const sent = attempt(() => decode(version, encode(version, command(FlowCommand.ADD, entry))) as FlowMod);
  if (sameCookie && sent && behaviourOf({ ...entry, instructions: sent.instructions }) === listed)
    return undefined;
  return crc32(`${written} ${listed} ${sameCookie || flow.cookie}`);
}

/** Only what decides how a meter treats packets. */
function effectOf({ meterId, flags, bands }: MeterConfig): MeterConfig {
  const bursts = flags & MeterFlag.BURST;
  return {
    meterId,
    flags: (flags & MeterFlag.PKTPS) | bursts,
    bands: bands.map((band) => ({ ...band, burst: bursts ? band.burst : 0 })),
  };
}

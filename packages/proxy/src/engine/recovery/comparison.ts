import { isDeepStrictEqual } from 'node:util';
import { crc32 } from 'node:zlib';
import { decode, encode, FlowCommand, MeterFlag } from '@flowprism/openflow';
import type { FlowMod, FlowStats, Message, MeterConfig, Version } from '@flowprism/openflow';
import type { FlowDriver } from '../flows/flow-driver.ts';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import { LIMITS } from '../limits.ts';
import { entryKey, OWN_COOKIE } from '../strategies/entry.ts';
import type { Entries, Entry } from '../strategies/entry.ts';
import { Sightings } from '../strategies/own-entries.ts';
import { command, noHoldings, steps } from '../strategies/transition.ts';
import { Trait } from '../tables/rule-store.ts';
import type { Ref } from '../tables/rule-store.ts';
import type { Millis } from '../time.ts';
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
  readonly #driver: FlowDriver;
  readonly #askedAt: Millis;
  readonly #spellings: ReadonlySet<number>;
  /** The keys of the proxy's own entries that were listed, and for each slice its rule ids and places. */
  readonly #ownSeen = new Set<string>();
  readonly #frame: Sightings;
  readonly #seen = new Map<Tenant, Set<number | string>>();

  /** `spellings` are the differences that are known to be the switch's way with words. */
  constructor(driver: FlowDriver, spellings: ReadonlySet<number>) {
    this.#driver = driver;
    this.#askedAt = driver.datapath.now;
    this.#spellings = spellings;
    this.#frame = new Sightings(driver.frame.entries);
  }

  take(flows: readonly FlowStats[]): void {
    for (const flow of flows) {
      const { cookie, hardTimeout, instructions } = flow;
      const brief = cookie === OWN_COOKIE && hardTimeout > 0 && hardTimeout <= DROP_RULE_SECONDS;
      const key = entryKey(flow);
      const expected = expectedAt(this.#driver, flow, key);
      if (!expected) {
        if (!brief || instructions.apply?.length || instructions.goto !== undefined) this.#stray(key, flow);
        continue;
      }
      const { entry, holder } = expected;
      const inFrame = holder ? undefined : this.#frame.note(key);
      let again = inFrame ?? this.#ownSeen.has(key);
      if (holder) {
        const { book } = holder.tenant;
        const ref = book.placement.holder(holder.place);
        const plain = !holder.place.point && !(book.store.traits(ref) & Trait.SPREAD);
        const name = plain ? book.store.id(ref) : holder.place.key;
        const seen = this.#seenOf(holder.tenant);
        again = seen.has(name);
        seen.add(name);
      } else if (inFrame === undefined) this.#ownSeen.add(key);
      const words = differenceOf(entry, flow, this.#driver.dialect.version);
      const differs = words !== undefined && !this.#spellings.has(words);
      const twin = this.altered.get(key);
      // Of two entries that are listed alike, the one that differs is someone else's.
      if (again && differs) this.#stray(key, flow);
      else if (differs) this.altered.set(key, { words, flow });
      else if (twin && this.altered.delete(key)) this.#stray(key, twin.flow);
    }
  }

  /** The listing is whole. */
  finish(found: Survey): void {
    const tenants = this.#driver.tenants();
    // A frame that has changed meanwhile is left to the next audit.
    if (this.#frame.entries === this.#driver.frame.entries)
      for (const entry of this.#frame.unseen()) this.missing.set(entry.key, entry);
    for (const own of tenants.map((tenant) => tenant.fixtures()))
      for (const [key, entry] of own) if (!this.#ownSeen.has(key)) this.missing.set(key, entry);
    for (const tenant of tenants) {
      const { book } = tenant;
      const seen = this.#seenOf(tenant);
      const unseen = (ref: Ref) => book.placement.placesOf(ref).filter(({ key }) => !seen.has(key));
      for (const ref of book.store.scan((each) => !seen.has(book.store.id(each)))) {
        for (const [key, entry] of book.entriesAt(unseen(ref))) {
          this.missing.set(key, entry);
          if (book.store.installedAt(ref) > this.#askedAt) this.late.add(key);
        }
      }
    }
    this.#seen.clear();
    this.#compareResources(found);
  }

  #compareResources({ groups, meters }: Survey): void {
    const [held, wanted] = [noHoldings(), noHoldings()];
    for (const tenant of this.#driver.tenants()) {
      for (const group of tenant.groups.onSwitch()) wanted.groups.set(group.groupId, group);
      for (const meter of tenant.meters.onSwitch()) wanted.meters.set(meter.meterId, meter);
    }
    for (const group of groups) if (wanted.groups.has(group.groupId)) held.groups.set(group.groupId, group);
    for (const meter of meters) {
      const ours = wanted.meters.get(meter.meterId);
      if (ours)
        held.meters.set(ours.meterId, isDeepStrictEqual(effectOf(ours), effectOf(meter)) ? ours : meter);
    }
    for (const mod of steps(held, wanted).phases.flat()) {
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

  #seenOf(tenant: Tenant): Set<number | string> {
    let seen = this.#seen.get(tenant);
    if (!seen) this.#seen.set(tenant, (seen = new Set()));
    return seen;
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

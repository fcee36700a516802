/**
 * Holds a connected switch to the proxy's records, without stopping its guests. An audit is up to three listings:
 *
 * 1. The first finds differences, and changes nothing. Most audits end here.
 * 2. The second is asked for between two barriers. A difference is real if this one shows it too, and the proxy
 *    expected the same in that place when it asked and when it had compared the whole answer. No request on its
 *    way can pass that test, and one in another place does not delay it. Real differences are put right.
 * 3. The third shows what that did. An entry that is listed as before is in the switch's own words, and is left.
 */
import { describe, EVERY_FLOW, formatInstructions, formatMatch } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import type { Shortfall } from '../virtual/driver.ts';
import { canBeListed } from '../datapath/facts.ts';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import { LIMITS } from '../limits.ts';
import { entryKey } from '../strategies/entry.ts';
import type { Entry, Reported } from '../strategies/entry.ts';
import type { Millis } from '../time.ts';
import { forEach, WorkQueue } from '../work.ts';
import type { Work } from '../work.ts';
import { Comparison } from './comparison.ts';
import { expectedAt, unchanged } from './expected.ts';
import type { Expected } from './expected.ts';
import { lookalikes } from './likeness.ts';
import { mendMissing, removeStrictly, removeWidely, rewrite, send } from './repairs.ts';
import { survey } from './survey.ts';

const INTERVAL_MS = 2_000;
/** How long the report of a timeout may trail the listing that lacks the entry. */
const EXPIRY_REPORT_MS = 3_000;
const MAX_SPELLINGS = 100_000;
/** Each costs a look at every entry of the proxy's. */
const WIDE_DELETES = 64;

export class Audit {
  /** The last audit found entries missing that keep slices apart. */
  incomplete = false;
  /** Foreign flows removed, and the proxy's entries, groups and meters written again after someone changed them. */
  readonly counters = { audits: 0, failures: 0, removed: 0, restored: 0 };
  readonly #flowSwitch: FlowSwitch;
  readonly #spellings = new Set<number>();
  /** The keys of foreign flows that stay: by the settings, or because no delete can single them out. */
  #kept = new Set<string>();
  #keptUnder: string | undefined;
  #unrecognised = 0;
  #failure: string | undefined;
  /** How many more entries the switch counted than the proxy, the last time. */
  #surplus = 0;
  readonly #queue: WorkQueue;
  #notBefore: Millis = 0;

  constructor(flowSwitch: FlowSwitch) {
    this.#flowSwitch = flowSwitch;
    this.#queue = new WorkQueue(flowSwitch.datapath);
  }

  /** How many entries the switch should hold. */
  get size(): number {
    let size = this.#flowSwitch.own.entries.size;
    for (const { rules, flows } of this.#flowSwitch.slices.values())
      size += rules.placement.entries + flows.lingering.size + (flows.missEntry ? 1 : 0);
    return size;
  }

  /** Foreign flows that the last audit left on the switch. */
  get kept(): number {
    return this.#kept.size;
  }

  request(): void {
    this.#flowSwitch.doubted = true;
  }

  /** Asks only for the number of entries, and audits if the switch has gained any that the proxy did not send. */
  count(): void {
    const { datapath } = this.#flowSwitch;
    if (!canBeListed(datapath.facts)) return;
    const { size } = this;
    datapath.transactions(0).barrier();
    datapath.transactions(0).askStats(
      { kind: 'aggregate', ...EVERY_FLOW },
      (part) => {
        const surplus = part.kind === 'aggregate' ? Math.max(0, part.flows - size) : 0;
        if (surplus > this.#surplus) this.request();
        this.#surplus = surplus;
      },
      () => {},
      () => {},
    );
  }

  shortfalls(): Shortfall[] {
    const { facts, settings } = this.#flowSwitch.datapath;
    const why = settings.foreignFlows === 'keep' ? 'the settings keep' : 'no delete can single out';
    const foreign = [
      !canBeListed(facts) &&
        'the switch does not list its flows, so none that it held is removed, and no journal is kept',
      this.#failure && `the switch cannot be audited: ${this.#failure}`,
      this.kept > 0 &&
        `${why} flows that the proxy did not install (${this.kept}), which may take slices' packets`,
      this.#unrecognised > 0 &&
        `the switch lists entries (${this.#unrecognised}) that are like the proxy's and not the same; they are left alone`,
    ].filter(Boolean);
    const lacking = 'the switch lacks entries that keep slices apart; is its table full?';
    return [
      ...(this.incomplete ? [{ limit: 'isolation', reason: lacking }] : []),
      ...(foreign.length > 0 ? [{ limit: 'foreign_flows', reason: foreign.join('; ') }] : []),
    ];
  }

  tick(time: Millis): void {
    const flowSwitch = this.#flowSwitch;
    if (
      !flowSwitch.doubted ||
      time < this.#notBefore ||
      this.#queue.size > 0 ||
      !canBeListed(flowSwitch.datapath.facts)
    )
      return;
    flowSwitch.doubted = false;
    this.#queue.run(this.#audit());
  }

  *#audit(): Work {
    const flowSwitch = this.#flowSwitch;
    const { datapath } = flowSwitch;
    const first = yield* this.#list();
    if (!first || !this.#suspects(first)) return;
    const due = [...first.missing.values()].some((entry) => entry.idleTimeout > 0 || entry.hardTimeout > 0);
    for (const end = datapath.now + EXPIRY_REPORT_MS; due && datapath.now < end;) yield datapath.change;

    const { lags } = flowSwitch;
    const asked: [string, Reported, Expected | undefined][] = [];
    const note = (at: Reported) => asked.push([entryKey(at), at, expectedAt(flowSwitch, at)]);
    yield* forEach(first.strays.values(), note);
    yield* forEach(first.altered.values(), ({ flow }) => note(flow));
    yield* forEach(first.missing.values(), note);
    const second = yield* this.#list(lags);
    if (!second) return;
    const steady = new Map<string, Expected | undefined>();
    const suspects = [] as typeof asked;
    const isSuspect = (key: string) =>
      second.strays.has(key) || second.altered.has(key) || second.missing.has(key);
    yield* forEach(asked, (each) => isSuspect(each[0]) && suspects.push(each));
    // What is expected must not change between this and the repair.
    for (const [key, at, then] of suspects) {
      const expected = expectedAt(flowSwitch, at, key);
      if (unchanged(then, expected)) steady.set(key, expected);
    }
    yield* this.#repair(first, second, steady);
  }

  /** Gives nothing if the switch does not answer, or if the proxy has been moving entries since `lags`. */
  *#list(lags = this.#flowSwitch.lags): Work<Comparison | undefined> {
    const flowSwitch = this.#flowSwitch;
    const { datapath } = flowSwitch;
    const comparison = new Comparison(flowSwitch, this.#spellings);
    const settled = flowSwitch.rearranging.size === 0;
    const valid = () => settled && flowSwitch.lags === lags;
    datapath.transactions(0).barrier();
    const listing = survey(flowSwitch, (flow) => valid() && comparison.take(flow));
    datapath.transactions(0).barrier();
    const found = yield* listing;
    this.#failure = typeof found === 'string' ? found : undefined;
    if (typeof found === 'string') this.counters.failures++;
    else for (const work = comparison.finish(found); valid() && !work.next().done;) yield;
    this.#notBefore = datapath.now + (this.#failure ? LIMITS.auditMs : INTERVAL_MS);
    if (!this.#failure && valid()) return comparison;
    this.request();
    return undefined;
  }

  #suspects({ strays, altered, missing, late, resources }: Comparison): boolean {
    const { settings } = this.#flowSwitch.datapath;
    const stillKept = settings.foreignFlows === this.#keptUnder ? [...this.#kept] : [];
    this.#kept = new Set(stillKept.filter((key) => strays.has(key)));
    this.#keptUnder = settings.foreignFlows;
    this.counters.audits++;
    if (strays.size > this.kept || missing.size > late.size || altered.size + resources.size > 0) return true;
    this.incomplete = false;
    this.#unrecognised = 0;
    return false;
  }

  /** `steady` has what is expected in each suspect place where that did not change during the second listing. */
  *#repair(first: Comparison, second: Comparison, steady: ReadonlyMap<string, Expected | undefined>): Work {
    const flowSwitch = this.#flowSwitch;
    const overdue = [...second.missing].filter(([key]) => !second.late.has(key) || first.missing.has(key));
    const alike = lookalikes(second.strays, new Map(overdue));
    const strays = [...second.strays].filter(([key]) => first.strays.has(key) && steady.has(key));
    const foreign = strays.filter(([key]) => !alike.has(key) && !this.#kept.has(key));
    this.#unrecognised = strays.filter(([key]) => alike.has(key)).length;
    const missing = [...second.missing].flatMap(([key, { generation }]) => {
      const long = first.missing.has(key) && first.missing.get(key)!.generation === generation;
      return (long && !alike.has(key) && steady.get(key)) || [];
    });
    const altered = [...second.altered].flatMap(([key, difference]) => {
      const entry = first.altered.has(key) ? steady.get(key)?.entry : undefined;
      return entry ? [{ ...difference, entry }] : [];
    });
    const resources = [...second.resources].filter(
      ([key, { words }]) => first.resources.get(key)?.words === words,
    );

    send(
      flowSwitch,
      resources.map(([, { mod }]) => mod),
    );
    rewrite(flowSwitch, altered);
    this.#putBack(missing);
    const keep = flowSwitch.datapath.settings.foreignFlows === 'keep';
    if (keep) for (const [key] of foreign) this.#kept.add(key);
    else
      removeStrictly(
        flowSwitch,
        foreign.map(([, flow]) => flow),
      );
    this.#tell(
      `${keep ? 'keeping' : 'removing'} flows that the proxy did not install`,
      foreign.map(([, flow]) => textOf(flow)),
    );
    const doomed = keep ? [] : foreign;
    if (doomed.length + altered.length + resources.length === 0) return;

    const third = yield* this.#list();
    if (!third) return;
    const restored = [
      ...altered
        .filter(({ entry, words }) => this.#took(words, third.altered.get(entry.key)))
        .map(({ flow }) => textOf(flow)),
      ...resources
        .filter(([key, { words }]) => this.#took(words, third.resources.get(key)))
        .map(([, { mod }]) => describe(mod)),
    ];
    this.counters.restored += restored.length;
    this.#tell("put back the proxy's entries, which someone had changed", restored);
    const left = doomed.flatMap(([key]) => third.strays.get(key) ?? []);
    const stuck = removeWidely(flowSwitch, left.slice(0, WIDE_DELETES));
    for (const flow of stuck) this.#kept.add(entryKey(flow));
    this.counters.removed += doomed.length - stuck.length - Math.max(0, left.length - WIDE_DELETES);
    this.#surplus = 0;
    if (left.length > stuck.length || second.strays.size === LIMITS.foreignFlows) this.request();
  }

  #putBack(missing: readonly Expected[]): void {
    const own = missing.filter(({ holder }) => !holder).length;
    mendMissing(this.#flowSwitch, missing);
    this.incomplete = own > 0;
    this.#tell(
      'ending rules whose entries are gone from the switch',
      missing.flatMap(({ entry, holder }) => (holder ? textOf(entry) : [])),
    );
    if (!this.incomplete) return;
    this.#flowSwitch.datapath.warnings.warn(
      'audit',
      { entries: own },
      "putting back the proxy's own entries",
    );
    this.request();
  }

  /** Whether writing it again made a difference. If not, that is how the switch says it. */
  #took(words: number, after: { words: number } | undefined): boolean {
    if (after?.words !== words) return true;
    if (this.#spellings.size < MAX_SPELLINGS) this.#spellings.add(words);
    return false;
  }

  #tell(what: string, entries: readonly string[]): void {
    const { dpid, host, warnings } = this.#flowSwitch.datapath;
    const [example] = entries;
    if (example === undefined) return;
    warnings.warn(what, { flows: entries.length, example }, what);
    host.report({ type: 'audit', dpid, message: `${what} (${entries.length}), such as ${example}` });
  }
}

function textOf({ tableId, priority, match, instructions }: FlowStats | Entry): string {
  return `table=${tableId} priority=${priority} ${formatMatch(match)} actions=${formatInstructions(instructions)}`;
}

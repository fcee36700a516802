/**
 * Takes over a switch without disturbing what is right on it. The switch says which rules are alive, the
 * journal says how their guests wrote them, and only the difference from today's policy is sent.
 */
import { bytesIn, FlowCommand } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import { canBeListed } from '../datapath/facts.ts';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import { Meters } from '../flows/meters.ts';
import { SliceTables } from '../flows/slice-tables.ts';
import { LIMITS } from '../limits.ts';
import { Unservable } from '../refusal.ts';
import { addressOf, entryKey, fieldsOf, makeEntry, OWN_COOKIE } from '../strategies/entry.ts';
import type { Entry } from '../strategies/entry.ts';
import { bearsMark } from '../strategies/listing.ts';
import { precedentOf, setPrecedent } from '../strategies/precedent.ts';
import { command, noContents } from '../strategies/transition.ts';
import type { Contents, LazySteps } from '../strategies/transition.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { viewOf } from '../wire/batch.ts';
import { awaiting, forEach } from '../work.ts';
import type { Work } from '../work.ts';
import { mayBeOne } from './likeness.ts';
import { restore } from './restore.ts';
import { survey } from './survey.ts';
import type { Survey } from './survey.ts';

const ATTEMPTS = 3;
/** Past this many entries with one cookie, an add costs less than looking for its likeness. */
const FEW_ALIKE = 64;

type Handler = (view: DataView, start: number) => void;

export class Recovery {
  /** The records are whole, and the switch has been sent what it lacked. */
  done = false;
  readonly #flowSwitch: FlowSwitch;
  readonly #virtuals: ReadonlyMap<string, VirtualSwitch>;
  /** Why the switch can no longer have pipeline, if it had it. */
  readonly #broken: string | undefined;
  /** The switch holds its rules under another strategy, or in another table, than it is to have now. */
  readonly #converting: boolean;
  /** Reports that came behind the listing. */
  #early: (() => void)[] = [];

  constructor(
    flowSwitch: FlowSwitch,
    virtuals: ReadonlyMap<string, VirtualSwitch>,
    broken: string | undefined,
  ) {
    const { strategy, datapath } = flowSwitch;
    const precedent = precedentOf(datapath.journal);
    this.#flowSwitch = flowSwitch;
    this.#virtuals = virtuals;
    this.#broken = broken;
    this.#converting =
      precedent !== undefined && (precedent.name !== strategy.name || precedent.table !== strategy.first.id);
  }

  /** Nothing is written to the switch or the journal until the switch has listed all that it holds. */
  *run(ready: () => void): Work {
    const flowSwitch = this.#flowSwitch;
    const { datapath, strategy } = flowSwitch;
    const { journal } = datapath;
    // Before the listing too, so that little time passes between its end and the first write.
    yield* this.#prepare();
    let found = canBeListed(datapath.facts) ? yield* this.#list() : { flows: [], groups: [], meters: [] };
    for (let attempt = 1; typeof found === 'string' && attempt < ATTEMPTS; attempt++) {
      datapath.warnings.warn('survey', { cause: found }, 'asking the switch again what it holds');
      found = yield* this.#list();
    }
    const doubt = typeof found === 'string' ? found : yield* this.#misread(found);
    if (typeof found === 'string' || doubt)
      return datapath.link.close(`${doubt}; what it holds is left as it is`);
    const listed = found;
    const keepsLog = yield* awaiting<boolean>((done) => flowSwitch.rearrange(this.#reconcile(listed, done)));
    const confirmed = awaiting((done) => datapath.transactions(0).barrier(done));
    // If the connection is cut before the switch has done all this, the log must still know the rules that have gone.
    if (!keepsLog) yield* journal.snapshot();
    yield* confirmed;
    if (keepsLog) yield* journal.snapshot();
    // A conversion that is cut short must begin again.
    if (this.#converting) setPrecedent(journal, strategy);
    ready();
  }

  /** Hands a report to `handle`, once there are records to hold it against. */
  whenDone(view: DataView, start: number, handle: Handler): void {
    if (this.done) return handle(view, start);
    const copy = viewOf(Buffer.from(bytesIn(view, start)));
    if (this.#early.length < LIMITS.foreignFlows) this.#early.push(() => handle(copy, 0));
    else this.#flowSwitch.doubted = true;
  }

  /** A large policy takes long to lay out, so that is done in turns, and `#reconcile` finds it done. */
  *#prepare(): Work {
    const { datapath } = this.#flowSwitch;
    for (let ownership; ownership !== datapath.ownership;) {
      const ids = new Map([...this.#virtuals].map(([name, { id }]) => [name, id]));
      ({ ownership } = datapath);
      const assignment = {
        ownership,
        settings: datapath.settings,
        sliceId: (name: string) => ids.get(name)!,
      };
      yield* this.#flowSwitch.prepare(assignment, this.#virtuals);
    }
  }

  *#list(): Work<Survey | string> {
    const { isKept, adopt } = this.#flowSwitch.own.listing();
    const flows: FlowStats[] = [];
    const found = yield* survey(this.#flowSwitch, (listed) => {
      const flow = listed.decode();
      if (isKept(flow)) flows.push(flow);
    });
    if (typeof found === 'string') return found;
    yield* adopt();
    yield* this.#prepare();
    return { ...found, flows };
  }

  /** Whether the proxy put this entry on the switch, now or under its last strategy. */
  #isOurs(flow: FlowStats): boolean {
    const { strategy, layout } = this.#flowSwitch;
    if (flow.cookie === OWN_COOKIE || (this.#converting && bearsMark(addressOf(flow)))) return true;
    return strategy.origin(flow, layout) !== undefined;
  }

  /** Why slices' entries would be taken for foreign ones, if they would. */
  *#misread({ flows }: Survey): Work<string | undefined> {
    const { datapath, strategy, layout, flat } = this.#flowSwitch;
    const { journal, settings } = datapath;
    if (!flat || this.#converting) return undefined;
    const sorts = (flow: FlowStats) => flow.cookie === OWN_COOKIE && flow.instructions.goto !== undefined;
    if (settings.strategy === 'auto' && !journal.complete && flows.some(sorts))
      return "it holds slices' rules as pipeline, but now seems fit only for flat; set its strategy to choose";
    const elsewhere = flows.filter((flow) => flow.tableId !== strategy.first.id);
    if (elsewhere.length === 0) return undefined;
    const records = new Map(
      [...this.#virtuals.values()].map(({ id, name }) => [id, journal.slice(id, name)]),
    );
    const known = new Set<bigint>();
    yield* forEach(flows, (flow) => strategy.origin(flow, layout) && known.add(flow.cookie));
    const moved = elsewhere.find((flow) => {
      const origin = known.has(flow.cookie)
        ? undefined
        : strategy.origin({ ...flow, tableId: strategy.first.id }, layout);
      return origin?.rule && records.get(origin.sliceId)?.stored.has(origin.rule.id);
    });
    return moved && `it lists a slice's rule in table ${moved.tableId}, where the proxy did not put it`;
  }

  /** `done` is told whether the journal's log is still to be trusted. */
  *#reconcile(found: Survey, done: (keepsLog: boolean) => void): Work {
    const flowSwitch = this.#flowSwitch;
    const { datapath, meterIds, groupIds, slices } = flowSwitch;
    const { journal, settings, host } = datapath;
    const remove = settings.foreignFlows === 'remove';
    const before = noContents();
    let foreign = 0;
    yield* forEach(found.flows, (flow) => {
      const entry = makeEntry(fieldsOf(flow));
      const ours = this.#isOurs(flow);
      if (!ours) foreign++;
      if ((ours || remove) && !(flow.opaque && before.entries.has(entry.key)))
        before.entries.set(entry.key, entry);
    });
    const empty = foreign === found.flows.length;
    const claimedMeters = this.#populate(found, empty);

    const flowsOf = new Map([...slices.values()].map((tables) => [tables, [] as FlowStats[]]));
    yield* forEach(found.flows, (flow) => flowsOf.get(flowSwitch.tablesOf(addressOf(flow))!)?.push(flow));
    let adopted = 0;
    for (const [tables, flows] of flowsOf) adopted += yield* restore(tables, flows, found, this.#converting);
    if (adopted > 0 && !journal.complete)
      host.log.warn(
        { adopted },
        'the journal is missing or incomplete; rules that it lacked were read from the switch',
      );

    const after = noContents();
    for (const tables of slices.values()) yield* tables.contents(after);
    // An entry of ours that cannot be read in full is not known to differ.
    const opaque = found.flows.filter((flow) => flow.opaque);
    for (const flow of opaque) {
      const entry = after.entries.get(entryKey(flow)) ?? flowSwitch.own.entries.get(entryKey(flow));
      if (entry?.cookie === flow.cookie) before.entries.set(entry.key, entry);
    }
    for (const group of found.groups)
      if (remove || groupIds.isOurs(group.groupId)) before.groups.set(group.groupId, group);
    for (const meter of found.meters) {
      const { meterId } = meter;
      if (remove || claimedMeters.has(meterId) || after.meters.has(meterId))
        before.meters.set(meterId, meter);
    }
    for (const id of [...claimedMeters, ...before.meters.keys()])
      if (!after.meters.has(id)) meterIds.delete(id);
    if (foreign > 0)
      host.log.warn(
        { flows: foreign },
        `${remove ? 'removing' : 'keeping'} flows that the proxy did not install`,
      );
    yield* flowSwitch.transit(withoutLoss(yield* flowSwitch.own.steps(before, after), before, after));
    // A strict delete cannot name an entry whose match has extensions.
    if (opaque.length + foreign > 0) flowSwitch.doubted = true;
    journal.keepOnly(new Set(slices.keys()));
    this.done = true;
    yield* forEach(this.#early.splice(0), (handle) => handle());
    done(!empty && journal.complete);
  }

  /** Gives each slice its tables, and returns the meter ids that the journal lays claim to. */
  #populate(found: Survey, empty: boolean): Set<number> {
    const flowSwitch = this.#flowSwitch;
    const { journal, settings } = flowSwitch.datapath;
    const claimed = new Set<number>();
    for (const slice of this.#virtuals.values()) {
      const record = journal.slice(slice.id, slice.name);
      if (empty) record.clear();
      for (const id of Meters.claimed(record)) claimed.add(id);
      slice.refreshPorts();
    }
    for (const id of [...claimed, ...found.meters.map((meter) => meter.meterId)]) flowSwitch.meterIds.add(id);
    if (this.#broken && journal.holdsRules) {
      throw new Unservable(
        `it holds slices' rules as pipeline, but now ${this.#broken}; to carry them over, set strategy: flat for it`,
      );
    }
    for (const slice of this.#virtuals.values())
      flowSwitch.slices.set(slice.id, new SliceTables(slice, flowSwitch));
    if (settings.foreignFlows === 'keep') flowSwitch.groupIds.keep(found.groups);
    flowSwitch.followPolicy([...flowSwitch.slices.values()].map(({ policy }) => policy));
    if (!this.#converting) setPrecedent(journal, flowSwitch.strategy);
    return claimed;
  }
}

/**
 * A switch may list an entry in other words than it was written in. The entry then seems both missing and
 * left over, and the delete would undo the add; so such adds are sent once more at the end.
 */
function withoutLoss({ phases, removed }: LazySteps, before: Contents, after: Contents): LazySteps {
  const byCookie = new Map<bigint, Entry[]>();
  for (const entry of removed.values()) {
    if (!byCookie.has(entry.cookie)) byCookie.set(entry.cookie, []);
    byCookie.get(entry.cookie)!.push(entry);
  }
  const mayBeLost = (entry: Entry) => {
    const alike = before.entries.has(entry.key) ? [] : (byCookie.get(entry.cookie) ?? []);
    return alike.length > FEW_ALIKE || alike.some((old) => mayBeOne(old, entry));
  };
  function* all() {
    yield* phases;
    const again = removed.size > 0 ? [...after.entries.values()].filter(mayBeLost) : [];
    if (again.length > 0) yield again.map((entry) => command(FlowCommand.ADD, entry));
  }
  return { phases: all(), removed };
}

/**
 * Takes over a switch without disturbing what is right on it. The switch says which rules are alive, the
 * journal says how their guests wrote them, and only the difference from today's policy is sent.
 */
import { FlowCommand } from '@flowprism/openflow';
import type { FlowStats, Message } from '@flowprism/openflow';
import { canBeListed } from '../datapath/facts.ts';
import type { FlowDriver } from '../flows/flow-driver.ts';
import { Meters } from '../resources/meters.ts';
import { entryKey, fieldsOf, makeEntry, OWN_COOKIE } from '../strategies/entry.ts';
import type { Entry } from '../strategies/entry.ts';
import { command, noHoldings } from '../strategies/transition.ts';
import type { Holdings, Steps } from '../strategies/transition.ts';
import type { Run } from '../wire/deferred.ts';
import type { Work } from '../work.ts';
import { mayBeOne } from './likeness.ts';
import { restore } from './restore.ts';
import { survey } from './survey.ts';
import type { Survey } from './survey.ts';

const ATTEMPTS = 3;
/** Past this many entries with one cookie, an add costs less than looking for its likeness. */
const FEW_ALIKE = 64;

/** Nothing is written to the switch or the journal until the switch has listed all that it holds. */
export function recover(driver: FlowDriver, ready: () => void): void {
  const { datapath } = driver;
  const hangUp = (why: string) => datapath.link.close(`${why}; what it holds is left as it is`);
  /** A large policy takes long to lay out, so that is done in turns, and `reconcile` finds it done. */
  function* prepared(then: () => void, first?: Work): Work {
    if (first) yield* first;
    for (let ownership; ownership !== datapath.ownership;) {
      const ids = new Map([...datapath.slices].map(([name, { id }]) => [name, id]));
      ({ ownership } = datapath);
      yield* driver.prepare({ ownership, settings: datapath.settings, sliceId: (name) => ids.get(name)! });
    }
    then();
  }
  const finish = (found: Survey) => {
    const doubt = misread(driver, found);
    if (doubt) return hangUp(doubt);
    reconcile(driver, found, ready);
  };
  const ask = (attempts: number): void => {
    const { sift, adopt } = driver.frame.listing();
    const retry = (why: string) => {
      if (attempts === 1) return hangUp(why);
      datapath.warnings.warn('survey', { cause: why }, 'asking the switch again what it holds');
      ask(attempts - 1);
    };
    const done = (found: Survey) => datapath.host.inTurns(prepared(() => finish(found), adopt()));
    survey(datapath, done, retry, sift, false);
  };
  const begin = () =>
    canBeListed(datapath.facts) ? ask(ATTEMPTS) : finish({ flows: [], groups: [], meters: [] });
  // Before the listing too, so that little time passes between its end and the first write.
  datapath.host.inTurns(prepared(begin));
}

/** Why slices' entries would be taken for foreign ones, if they would. */
function misread(
  { datapath, strategy, layout, flat, converting }: FlowDriver,
  { flows }: Survey,
): string | undefined {
  const { journal, slices, settings } = datapath;
  if (!flat || converting) return undefined;
  const sorts = (flow: FlowStats) => flow.cookie === OWN_COOKIE && flow.instructions.goto !== undefined;
  if (settings.strategy === 'auto' && !journal.complete && flows.some(sorts))
    return "it holds slices' rules as pipeline, but now seems fit only for flat; set its strategy to choose";
  const records = new Map([...slices.values()].map(({ id, name }) => [id, journal.slice(id, name)]));
  const known = new Set(flows.filter((flow) => strategy.origin(flow, layout)).map((flow) => flow.cookie));
  const moved = flows.find((flow) => {
    const origin = known.has(flow.cookie)
      ? undefined
      : strategy.origin({ ...flow, tableId: strategy.first.id }, layout);
    return origin?.rule && records.get(origin.sliceId)?.stored.has(origin.rule.id);
  });
  return moved && `it lists a slice's rule in table ${moved.tableId}, where the proxy did not put it`;
}

function reconcile(driver: FlowDriver, found: Survey, ready: () => void): void {
  const { datapath } = driver;
  const { journal, slices, settings, host } = datapath;
  const isOurs = (flow: FlowStats) => driver.isOurs(flow);
  const empty = !found.flows.some(isOurs);
  const claimedMeters = new Set<number>();
  for (const slice of slices.values()) {
    const record = journal.slice(slice.id, slice.name);
    if (empty) record.clear();
    for (const id of Meters.claimed(record)) claimedMeters.add(id);
    slice.refreshPorts();
  }
  for (const id of [...claimedMeters, ...found.meters.map((meter) => meter.meterId)]) driver.meterIds.add(id);
  driver.populate(found.groups);

  const flowsOf = new Map(driver.tenants().map((tenant) => [tenant, [] as FlowStats[]]));
  for (const flow of found.flows) flowsOf.get(driver.tenantOf(flow)!)?.push(flow);
  let adopted = 0;
  for (const [tenant, flows] of flowsOf) adopted += restore(tenant, flows, found);
  if (adopted > 0 && !journal.complete) {
    host.log.warn(
      { adopted },
      'the journal is missing or incomplete; rules that it lacked were read from the switch',
    );
  }

  const after = noHoldings();
  for (const tenant of driver.tenants()) tenant.holdings(after);
  const remove = settings.foreignFlows === 'remove';
  const before = holdingsOf(found, (flow) => remove || isOurs(flow));
  // An entry of ours that cannot be read in full is not known to differ.
  for (const flow of found.flows) {
    const entry =
      flow.opaque && (after.entries.get(entryKey(flow)) ?? driver.frame.entries.get(entryKey(flow)));
    if (entry && entry.cookie === flow.cookie) before.entries.set(entry.key, entry);
  }
  for (const id of before.groups.keys()) if (!remove && !driver.groupIds.isOurs(id)) before.groups.delete(id);
  for (const id of before.meters.keys())
    if (!remove && !claimedMeters.has(id) && !after.meters.has(id)) before.meters.delete(id);
  for (const id of [...claimedMeters, ...before.meters.keys()])
    if (!after.meters.has(id)) driver.meterIds.delete(id);
  const foreign = found.flows.filter((flow) => !isOurs(flow));
  if (foreign.length > 0) {
    host.log.warn(
      { flows: foreign.length },
      `${remove ? 'removing' : 'keeping'} flows that the proxy did not install`,
    );
  }
  driver.carryOut(withoutLoss(driver.frame.steps(before, after), before, after));
  // A strict delete cannot name an entry whose match has extensions.
  if (found.flows.some((flow) => flow.opaque) || foreign.length > 0) driver.audit.request();
  journal.keepOnly(new Set([...slices.values()].map((slice) => slice.id)));
  // If the connection is cut before the switch has done all this, the log must still know the rules that have gone.
  const keepsLog = !empty && journal.complete;
  if (!keepsLog) journal.snapshot();
  datapath.lane(0).barrier(() => {
    if (keepsLog) journal.snapshot();
    ready();
  });
}

function holdingsOf({ flows, groups, meters }: Survey, counts: (flow: FlowStats) => boolean): Holdings {
  const holdings = noHoldings();
  for (const flow of flows.filter(counts)) {
    const entry = makeEntry(fieldsOf(flow));
    if (flow.opaque && holdings.entries.has(entry.key)) continue;
    holdings.entries.set(entry.key, entry);
  }
  for (const group of groups) holdings.groups.set(group.groupId, group);
  for (const meter of meters) holdings.meters.set(meter.meterId, meter);
  return holdings;
}

/**
 * A switch may list an entry in other words than it was written in. The entry then seems both missing and
 * left over, and the delete would undo the add; so such adds are sent once more at the end.
 */
function withoutLoss(
  { phases, removed }: Steps<Message | Run>,
  before: Holdings,
  after: Holdings,
): Steps<Message | Run> {
  const byCookie = new Map<bigint, Entry[]>();
  for (const entry of removed) {
    if (!byCookie.has(entry.cookie)) byCookie.set(entry.cookie, []);
    byCookie.get(entry.cookie)!.push(entry);
  }
  const again = [...after.entries.values()].filter((entry) => {
    const alike = before.entries.has(entry.key) ? [] : (byCookie.get(entry.cookie) ?? []);
    return alike.length > FEW_ALIKE || alike.some((old) => mayBeOne(old, entry));
  });
  const last = again.map((entry) => command(FlowCommand.ADD, entry));
  return { phases: last.length > 0 ? [...phases, last] : phases, removed };
}

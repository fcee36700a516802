import { EVERY_FLOW, Meter } from '@flowprism/openflow';
import type {
  ErrorKind,
  FlowStats,
  GroupDesc,
  MeterConfig,
  ReportedFlow,
  StatsReplyBody,
} from '@flowprism/openflow';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import { LIMITS } from '../limits.ts';
import { asWritten } from '../strategies/listing.ts';
import { awaiting } from '../work.ts';
import type { Work } from '../work.ts';

/** What a switch says that it holds. */
export interface Survey {
  readonly flows: FlowStats[];
  readonly groups: GroupDesc[];
  readonly meters: MeterConfig[];
}

/** Asks at once for flows, groups and meters, and gives all three lists whole, or why not. The flows go to `take`, and are not kept. */
export function survey(
  { datapath, strategy }: FlowSwitch,
  take: (flow: ReportedFlow) => void,
): Work<Survey | string> {
  const { facts } = datapath;
  const transactions = datapath.transactions(0);
  const found: Survey = { flows: [], groups: [], meters: [] };
  const answers: Work<string | undefined>[] = [];
  const ask = (noun: string, send: (done: () => void, failed: (error?: ErrorKind) => void) => void) =>
    answers.push(
      awaiting((done) =>
        send(
          () => done(undefined),
          (error) =>
            done(
              error
                ? `it refused to list its ${noun} (${error})`
                : `no whole, readable list of its ${noun} came`,
            ),
        ),
      ),
    );
  const keep = (part: StatsReplyBody) => {
    if (part.kind === 'groupDesc') found.groups.push(...part.entries);
    else if (part.kind === 'meterConfig') found.meters.push(...part.entries);
  };
  ask('flows', (done, failed) =>
    transactions.askFlows(EVERY_FLOW, (flow) => asWritten(flow, strategy) && take(flow), done, failed, true),
  );
  if (facts.groups?.maxGroups.some((most) => most > 0))
    ask('groups', (done, failed) =>
      transactions.askStats({ kind: 'groupDesc' }, keep, done, failed, LIMITS.answerMs),
    );
  if (facts.meters?.maxMeters)
    ask('meters', (done, failed) =>
      transactions.askStats({ kind: 'meterConfig', meterId: Meter.ALL }, keep, done, failed, LIMITS.answerMs),
    );
  return (function* () {
    let failure: string | undefined;
    for (const answer of answers) failure = [failure, yield* answer].find(Boolean);
    return failure ?? found;
  })();
}

import { EVERY_FLOW, Meter } from '@flowprism/openflow';
import type { FlowStats, GroupDesc, MeterConfig, StatsRequestBody } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';

/** What a switch says that it holds. */
export interface Survey {
  readonly flows: FlowStats[];
  readonly groups: GroupDesc[];
  readonly meters: MeterConfig[];
}

/** `done` gets nothing if the switch will not list its flows. */
export function survey(datapath: Datapath, done: (found: Survey | undefined) => void): void {
  const { facts } = datapath;
  if (!facts.answersFlowStats) return done(undefined);
  const found: Survey = { flows: [], groups: [], meters: [] };
  const questions: StatsRequestBody[] = [{ kind: 'flow', ...EVERY_FLOW }];
  if (facts.groups) questions.push({ kind: 'groupDesc' });
  if (facts.meters?.maxMeters) questions.push({ kind: 'meterConfig', meterId: Meter.ALL });
  let [open, listed, finished] = [questions.length, false, false];
  const finish = () => {
    if (!finished) done(listed ? found : undefined);
    finished = true;
  };
  for (const question of questions) {
    const settle = (answered: boolean) => {
      listed ||= answered && question.kind === 'flow';
      if (--open === 0) finish();
    };
    datapath.lane(0).askStats(
      question,
      (part) => {
        if (part.kind === 'flow') found.flows.push(...part.entries);
        else if (part.kind === 'groupDesc') found.groups.push(...part.entries);
        else if (part.kind === 'meterConfig') found.meters.push(...part.entries);
      },
      () => settle(true),
      () => settle(false),
    );
  }
  // What is unanswered by then never will be.
  if (facts.answersBarriers) datapath.lane(0).barrier(finish);
}

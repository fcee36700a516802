import { EVERY_FLOW, Meter } from '@flowprism/openflow';
import type { FlowStats, GroupDesc, MeterConfig, StatsRequestBody } from '@flowprism/openflow';
import type { Datapath } from '../datapath/datapath.ts';
import { LIMITS } from '../limits.ts';

/** What a switch says that it holds. */
export interface Survey {
  readonly flows: FlowStats[];
  readonly groups: GroupDesc[];
  readonly meters: MeterConfig[];
}

const NOUNS: Partial<Record<StatsRequestBody['kind'], string>> = {
  flow: 'flows',
  groupDesc: 'groups',
  meterConfig: 'meters',
};

/**
 * Lists flows, groups and meters. `done` is called only when all three lists are whole, and `failed` otherwise.
 * Of each part's flows, those that `take` gives back are kept. With `canWait`, the parts come in turns of their own.
 */
export function survey(
  datapath: Datapath,
  done: (found: Survey) => void,
  failed: (why: string) => void,
  take: (flows: readonly FlowStats[]) => readonly FlowStats[] | undefined,
  canWait = true,
): void {
  const { facts } = datapath;
  const found: Survey = { flows: [], groups: [], meters: [] };
  const questions: StatsRequestBody[] = [{ kind: 'flow', ...EVERY_FLOW }];
  if (facts.groups?.maxGroups.some((most) => most > 0)) questions.push({ kind: 'groupDesc' });
  if (facts.meters?.maxMeters) questions.push({ kind: 'meterConfig', meterId: Meter.ALL });
  let open = questions.length;
  let failure: string | undefined;
  const settle = () => {
    if (--open > 0) return;
    if (failure) failed(failure);
    else done(found);
  };
  for (const question of questions) {
    datapath.lane(0).askStats(
      question,
      (part) => {
        if (part.kind === 'flow') found.flows.push(...(take(part.entries) ?? []));
        else if (part.kind === 'groupDesc') found.groups.push(...part.entries);
        else if (part.kind === 'meterConfig') found.meters.push(...part.entries);
      },
      settle,
      (error) => {
        const noun = NOUNS[question.kind]!;
        failure ??= error
          ? `it refused to list its ${noun} (${error})`
          : `no whole, readable list of its ${noun} came`;
        settle();
      },
      LIMITS.answerMs,
      canWait && question.kind === 'flow',
    );
  }
}

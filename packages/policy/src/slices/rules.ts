import type { Problem } from '../files/schema-check.ts';
import { readMatch } from '../matches/parse-match.ts';
import type { ListMemo, ParsedMatch } from '../matches/parse-match.ts';
import { deepFreeze } from './checked-document.ts';
import type { CheckedDocument } from './checked-document.ts';
import { ACTIONS } from './schema.ts';
import type { Dpid, FlowspaceRule } from './slice.ts';

export type WrittenRule = Partial<Record<FlowspaceRule['action'], unknown>> & {
  switch?: string | number;
  priority?: number;
  name?: string;
};

/** What a rule says, wherever in whichever file it stands. */
export interface RuleBody extends ParsedMatch {
  readonly action: FlowspaceRule['action'];
  readonly switch: Dpid | undefined;
  readonly written: WrittenRule;
  readonly memo: ListMemo | undefined;
}

/** Reads one item of `flowspace`. Gives undefined after a fault. */
export function readRule(
  document: CheckedDocument,
  index: number,
  earlier: readonly ListMemo[],
): RuleBody | undefined {
  const written = document.get<WrittenRule>('flowspace', index);
  if (!written) return undefined;
  const path = ['flowspace', index];
  const [action, second] = ACTIONS.filter((key) => key in written);
  if (!action) {
    document.fault(path, 'the rule says nothing; give it one of allow, deny and read-only');
    return undefined;
  }
  if (second) {
    document.fault(
      [...path, second],
      `the rule has both ${action} and ${second}; start a new rule with "- "`,
      'key',
    );
  }
  let dpid: Dpid | undefined;
  if (written.switch !== undefined) {
    dpid = document.switchAt([...path, 'switch'], written.switch);
    written.switch = String(written.switch);
  }
  const problems: Problem[] = [];
  const match = readMatch(written[action], problems, earlier);
  for (const problem of problems)
    document.fault([...path, action, ...problem.path], problem.message, problem.part);
  if (!match) return undefined;
  const { cubes, ports, memo } = match;
  return {
    action,
    cubes,
    ports,
    memo,
    switch: dpid === 'all' ? undefined : dpid,
    written: deepFreeze(written),
  };
}

import { excerpt, parseMatch } from '@flowprism/policy';
import { inApiTurns, joined, mapInTurns } from '../../../admin/turns.ts';
import { defineChange } from '../changes.ts';
import type { SetChange } from '../changes.ts';
import { wildcardsOf } from '../import/wildcards.ts';
import { ADMIN } from '../import/model.ts';
import type { FvRule } from '../import/model.ts';
import { matchOf } from '../import/slice-rules.ts';
import { FlowVisorError, formatFvDpid, parseFvInteger, parseFvMatch } from '../import/values.ts';
import { method, sliceFor, visible } from '../method.ts';
import type { Call, Method, Methods } from '../method.ts';
import { readList, readParams } from '../params.ts';
import type { SliceSet } from '../slice-set.ts';

const MAX_ITEMS = 10_000;
const QUEUES = { queues: 'list?', 'force-enqueue': 'integer?' } as const;
const NEW_RULE = {
  name: 'text?',
  dpid: 'dpid',
  priority: 'integer',
  match: 'mapping',
  'slice-action': 'list',
  ...QUEUES,
} as const;
const RULE_CHANGES = {
  name: 'text',
  dpid: 'dpid?',
  priority: 'integer?',
  match: 'mapping?',
  'slice-action': 'list?',
  ...QUEUES,
} as const;
/** Marks the rules of this call, so that only their warnings are reported. */
const at = { file: 'request', line: 1, column: 1 };

/** Its input is the text of the request. */
function batchOf(name: string, apply: (item: unknown, slices: SliceSet) => void): SetChange<string> {
  return defineChange(name, (slices, request: string) => {
    for (const item of readList((JSON.parse(request) as { params: unknown }).params)) apply(item, slices);
  });
}

const ADD = batchOf('add-flowspace', (item, { model }) => {
  const { name, dpid, priority, match, 'slice-action': actions, ...queues } = readParams(item, NEW_RULE);
  const rule = {
    dpid,
    priority,
    match: usableMatch(match),
    actions: actionsOf(actions),
    ...queuesOf(queues),
  };
  model.addRule({ ...rule, name: usableName(name ?? crypto.randomUUID()), at });
});

const UPDATE = batchOf('update-flowspace', (item, slices) => {
  const { name, dpid, priority, match, 'slice-action': actions, ...queues } = readParams(item, RULE_CHANGES);
  if (
    !slices.model.rules.some((rule) => rule.name === name) &&
    slices.foreignRules().some((rule) => rule.name === name)
  ) {
    throw new FlowVisorError(`${excerpt(name)} was not made through this API; edit its slice file`);
  }
  const changes = {
    dpid,
    priority,
    match: match && usableMatch(match),
    actions: actions && actionsOf(actions),
  };
  slices.model.updateRules(name, { ...changes, ...queuesOf(queues), at });
});

const REMOVE = batchOf('remove-flowspace', (item, slices) => {
  const { name } = readParams({ name: item }, { name: 'text' });
  const wasForeign = slices.removeForeignRules(name);
  if (!wasForeign || slices.model.rules.some((rule) => rule.name === name)) slices.model.removeRules([name]);
});

export const FLOWSPACE_JOBS = [ADD, UPDATE, REMOVE];

/** Changes are in force when the call returns, so of their ids only the last need be known. */
export function flowspaceMethods(): Methods {
  let lastRequest = 0;
  const batch = (change: SetChange<string>): Method => ({
    changes: true,
    async run(params, call) {
      if (readList(params).length > MAX_ITEMS)
        throw new FlowVisorError(`send at most ${MAX_ITEMS} rules in one call`);
      await call.store.change(change, call.text, call);
      return ++lastRequest;
    },
  });
  return {
    'add-flowspace': batch(ADD),
    'update-flowspace': batch(UPDATE),
    'remove-flowspace': batch(REMOVE),
    'list-fs-status': method({}, { 'fs-id': 'integer' }, ({ 'fs-id': id }) =>
      id >= 1 && id <= lastRequest ? 'SUCCESS' : 'UNKNOWN',
    ),
    'list-flowspace': method(
      { forOwners: true },
      { 'slice-name': 'text?', 'show-disabled': 'flag?' },
      (params, call) => listFlowspace(params['slice-name'], params['show-disabled'] ?? false, call),
    ),
  };
}

async function listFlowspace(only: string | undefined, showDisabled: boolean, call: Call) {
  if (only !== undefined) sliceFor(call, only);
  const slices = await call.store.readWithRules();
  const ours = await mapInTurns(slices.model.rules, (rule) => ({
    ...rule,
    match: { ...rule.match, wildcards: wildcardsOf(rule.match) },
  }));
  const foreign = await mapInTurns(await inApiTurns(slices.foreignRulesInSteps()), ({ match, ...rule }) => {
    const fields = typeof match === 'object' ? match : match === 'all' ? {} : { text: match };
    return { ...rule, id: -1, match: fields };
  });
  return mapInTurns(
    joined<Omit<FvRule, 'match'> & { match: unknown }>([ours, foreign]),
    ({ id, name, dpid, priority, match, actions }) => {
      const shown = actions.filter(({ slice }) => visible(call.caller, slice));
      const counts = ({ slice }: { slice: string }) =>
        only === undefined ? showDisabled || slices.model.slice(slice).enabled : slice === only;
      if (!shown.some(counts)) return undefined;
      const permissions = shown.map(({ slice, permission }) => ({ 'slice-name': slice, permission }));
      const rule = { id, name: name ?? null, dpid: formatFvDpid(dpid), priority, match };
      return { ...rule, 'slice-action': permissions, queues: [], 'force-enqueue': -1 };
    },
  );
}

function usableName(name: string): string {
  if (name.length > 200) throw new FlowVisorError('name must have at most 200 characters');
  return name;
}

/** `wildcards` is in what list-flowspace gives, and says nothing that the fields do not. */
function usableMatch({ wildcards: _, ...fields }: Record<string, unknown>): FvRule['match'] {
  const match = parseFvMatch(fields);
  try {
    parseMatch(matchOf(match));
  } catch (error) {
    throw new FlowVisorError(`match: ${(error as Error).message}`);
  }
  return match;
}

function actionsOf(items: unknown[]): FvRule['actions'] {
  if (items.length === 0) throw new FlowVisorError('slice-action is empty; name a slice');
  return items.map((item) => {
    const { 'slice-name': slice, permission } = readParams(item, {
      'slice-name': 'text',
      permission: 'integer',
    });
    if (slice === ADMIN) throw new FlowVisorError(`${ADMIN} has no controller; name a slice`);
    return { slice, permission };
  });
}

function queuesOf(params: { queues: unknown[] | undefined; 'force-enqueue': number | undefined }) {
  return {
    queues: params.queues?.map((queue) => parseFvInteger('a queue', queue)),
    forcedQueue: params['force-enqueue'],
  };
}

/** Flowspace rules one at a time, and who owns a packet. */
import { explain, parsePacket } from '@flowprism/policy';
import type { Explanation, Location } from '@flowprism/policy';
import type { Api } from '../api.ts';
import { noSuchSlice } from '../documents/documents.ts';
import type { SliceData } from '../documents/documents.ts';
import { ADD_RULE, REMOVE_RULE } from '../documents/slice-edits.ts';
import { badField } from '../http/api-error.ts';
import { DPID, dpidIn, integer, list, oneOf, SLICE, text } from '../http/schemas.ts';
import { joined, mapInTurns } from '../turns.ts';
import { shape } from '../view/schemas.ts';
import { DRY_RUN_QUERY, editSlice, WRITTEN } from './slices.ts';
import type { Writing } from './slices.ts';

export interface RuleView {
  readonly slice: string;
  readonly index: number;
  readonly action: string;
  readonly match: unknown;
  readonly priority: number;
  readonly switch?: string;
  readonly name?: string;
  readonly at: Location;
}

/** No slice can have this name. */
const SOMEONE_ELSE = '(another slice)';

export function flowspaceRoutes(api: Api): void {
  const { route, proxy } = api;

  route<{ query: { slice?: string; switch?: string } }>({
    method: 'GET',
    path: '/flowspace',
    summary: "Every slice's flowspace rules, in their order",
    roles: ['owner'],
    query: { slice: SLICE, switch: DPID },
    response: list(
      shape({
        slice: SLICE,
        index: integer('Its place in the slice, from 0.'),
        action: oneOf('What it does.', ['allow', 'deny', 'read-only']),
        match: { description: 'As written.' },
        priority: { type: 'integer' },
        switch: DPID,
        name: text('Its name.'),
        at: { type: 'object', description: 'Its file, line and column.' },
      }),
    ),
    handle: async ({ query }): Promise<RuleView[]> => {
      const { policy } = proxy;
      const dpid = dpidIn('switch', query.switch);
      const slices =
        query.slice === undefined ? policy.slices : [policy.slice(query.slice) ?? noSuchSlice(query.slice)];
      const lists = [];
      for (const { name: slice, flowspace } of slices) {
        if (dpid && !policy.on(dpid).shares.has(slice)) continue;
        const rules = await mapInTurns(
          flowspace,
          ({ action, written, priority, name, at, switch: only }, index) => {
            if (dpid && (only ?? dpid) !== dpid) return undefined;
            return { slice, index, action, match: written[action], priority, switch: only, name, at };
          },
        );
        lists.push(rules);
      }
      return joined(lists);
    },
  });

  route<Writing<SliceData> & { query: { index?: number } }>({
    method: 'POST',
    path: '/slices/:slice/flowspace',
    summary: 'Add a flowspace rule',
    query: { ...DRY_RUN_QUERY, index: integer('Its place, from 0. Default: last.') },
    body: { type: 'object', description: 'As in a slice file.' },
    response: WRITTEN,
    handle: (call) => editSlice(api, call, ADD_RULE, { rule: call.body, index: call.query.index }),
  });

  route<Writing & { params: { rule: string } }>({
    method: 'DELETE',
    path: '/slices/:slice/flowspace/:rule',
    summary: 'Remove the first flowspace rule of this name, or else the one at this index',
    query: DRY_RUN_QUERY,
    response: WRITTEN,
    handle: (call) => editSlice(api, call, REMOVE_RULE, call.params.rule),
  });

  route<{ query: { switch: string; packet: string } }>({
    method: 'GET',
    path: '/explain',
    summary: 'Who owns a packet under the policy in force, who may watch it, and by which line',
    roles: ['owner'],
    query: { switch: DPID, packet: text('As for ovs-ofctl, such as in_port=1,tcp,tp_dst=80.') },
    required: ['switch', 'packet'],
    response: {
      type: 'object',
      description: 'As `flowprism explain --json` prints it. An owner sees its own standing alone.',
    },
    handle: ({ query, caller }): Explanation => {
      const whole = explain(proxy.policy, dpidIn('switch', query.switch), packetIn(query.packet));
      if (caller.role === 'admin') return whole;
      const own = (name: string | null) => name === caller.slice;
      return {
        ...whole,
        owner: whole.owner === null || own(whole.owner) ? whole.owner : SOMEONE_ELSE,
        rule: own(whole.owner) ? whole.rule : null,
        readers: whole.readers.filter(own),
        slices: whole.slices.filter(({ name }) => own(name)),
      };
    },
  });
}

function packetIn(text: string) {
  try {
    return parsePacket(text);
  } catch (error) {
    return badField('packet', (error as Error).message);
  }
}

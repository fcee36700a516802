import { mapInTurns } from '../../../admin/turns.ts';
import { VERSION } from '../../../engine/version.ts';
import { defineChange } from '../changes.ts';
import { savedConfig } from '../saved-config.ts';
import { formatFvDpid } from '../import/values.ts';
import { method, sliceFor } from '../method.ts';
import type { Methods } from '../method.ts';
import { readParams } from '../params.ts';
import { setLimit } from './slices.ts';

const VERSION_TEXT = `flowprism-${VERSION}`;
/** That of FlowVisor 1.4, whose config.json save-config writes. */
const DB_VERSION = 2;
/** How flowprism always behaves, in FlowVisor's terms. */
const FIXED = { 'track-flows': true, 'stats-desc': false, 'enable-topo-ctrl': true, 'flow-stats-cache': 0 };

export const LIMIT_FLOWS = defineChange(
  'set-config',
  (slices, { name, limit }: { name: string; limit: number }) => setLimit(slices.file(name), 'flows', limit),
);

export const CONFIG_METHODS: Methods = {
  'list-version': method({ forOwners: true }, {}, () => ({
    'flowvisor-version': VERSION_TEXT,
    'db-version': String(DB_VERSION),
  })),

  'save-config': method({}, {}, async (_, { store }) => savedConfig((await store.readWithRules()).model)),

  'get-config': method(
    {},
    { 'slice-name': 'text?', dpid: 'dpid?' },
    async ({ 'slice-name': name, dpid }, call) => {
      const slices =
        name === undefined ? [...call.store.read().model.slices.values()] : [sliceFor(call, name)];
      const dpids =
        dpid === undefined ? (await call.services.view.switches()).map((each) => each.dpid) : [dpid];
      const keys = ['any', ...(await mapInTurns(dpids, formatFvDpid))];
      const limits = await mapInTurns(slices, (slice) => [
        slice.name,
        Object.fromEntries(keys.map((key) => [key, slice.flowLimit])),
      ]);
      return {
        ...FIXED,
        'flood-perm': { dpid: dpid === undefined ? 'all' : formatFvDpid(dpid), 'slice-name': 'fvadmin' },
        'flowmod-limit': Object.fromEntries(limits) as unknown,
        version: VERSION_TEXT,
        db_version: DB_VERSION,
      };
    },
  ),

  'set-config': method(
    { changes: true },
    {
      'flood-perm': 'mapping?',
      'flowmod-limit': 'mapping?',
      'track-flows': 'flag?',
      'stats-desc': 'flag?',
      'enable-topo-ctrl': 'flag?',
      'flow-stats-cache': 'integer?',
    },
    async (params, call) => {
      if (params['flowmod-limit']) {
        const spec = { 'slice-name': 'text', dpid: 'dpid', limit: 'integer' } as const;
        const { 'slice-name': name, dpid, limit } = readParams(params['flowmod-limit'], spec);
        await call.store.change(LIMIT_FLOWS, { name, limit }, call);
        if (dpid !== 'all') call.warn(`slice ${name} has one flow limit, so ${limit} holds on each switch`);
      }
      if (params['flood-perm']) call.warn('flood-perm has no effect; each slice floods its own ports');
      for (const [name, value] of Object.entries(FIXED)) {
        if ((params[name as keyof typeof FIXED] ?? value) !== value) call.warn(`${name} stays ${value}`);
      }
      return true;
    },
  ),
};

/** Sorts a guest's statistics requests about its tables, groups and meters. */
import type { StatsRequest } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import type { Guest } from '../virtual/guest.ts';
import { onFlowStats } from './flow-stats.ts';
import { tableFeatures, tableStats } from './table-stats.ts';
import { onResourceStats } from './resource-stats.ts';

export function onStats(
  tables: SliceTables,
  all: Iterable<SliceTables>,
  guest: Guest,
  request: StatsRequest,
  raw: Buffer,
): void {
  const { body, xid } = request;
  switch (body.kind) {
    case 'flow':
    case 'aggregate':
      return tables.virtual.perform(guest, raw, onFlowStats(tables, all, guest, body, raw));
    case 'table':
      return guest.sendStats(xid, { kind: 'table', entries: tableStats(tables, guest.version) });
    case 'tableFeatures':
      if (body.entries.length > 0 || request.more) {
        throw new Refusal(
          'tableFeaturesFailed.eperm',
          "the switch's tables are shared, so none can be reshaped",
        );
      }
      return guest.sendStats(xid, { kind: 'tableFeatures', entries: tableFeatures(tables) });
    case 'experimenter':
      throw new Refusal(
        'badRequest.badExperimenter',
        'vendor statistics cannot be checked, so none is passed on',
      );
    default:
      return onResourceStats(tables, guest, request, raw);
  }
}

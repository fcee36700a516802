/** Sorts a guest's statistics requests about its tables, groups and meters. */
import type { StatsRequest } from '@flowprism/openflow';
import { Refusal } from '../datapath/events.ts';
import { onResourceStats } from '../resources/stats.ts';
import type { Guest } from '../virtual/guest.ts';
import { onFlowStats } from './flow-stats.ts';
import { tableFeatures, tableStats } from './table-stats.ts';
import type { Tenant } from './tenant.ts';

export function onStats(tenant: Tenant, guest: Guest, request: StatsRequest, raw: Buffer): void {
  const { body, xid } = request;
  switch (body.kind) {
    case 'flow':
    case 'aggregate':
      return onFlowStats(tenant, guest, body, raw);
    case 'table':
      return guest.sendStats(xid, { kind: 'table', entries: tableStats(tenant, guest.version) });
    case 'tableFeatures':
      if (body.entries.length > 0 || request.more) {
        throw new Refusal(
          'tableFeaturesFailed.eperm',
          "the switch's tables are shared, so none can be reshaped",
        );
      }
      return guest.sendStats(xid, { kind: 'tableFeatures', entries: tableFeatures(tenant) });
    case 'experimenter':
      throw new Refusal(
        'badRequest.badExperimenter',
        'vendor statistics cannot be checked, so none is passed on',
      );
    default:
      return onResourceStats(tenant, guest, request, raw);
  }
}

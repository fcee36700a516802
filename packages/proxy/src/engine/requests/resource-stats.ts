/** Questions about groups and meters. Descriptions come from what the guest wrote, counters from the switch. */
import { Group, Meter } from '@flowprism/openflow';
import type { GroupStats, MeterStats, StatsRequest } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import type { Guest } from '../virtual/guest.ts';

const NO_GROUPS = { types: 0, capabilities: 0, maxGroups: [0, 0, 0, 0], actions: [0, 0, 0, 0] };
const NO_METERS = { maxMeters: 0, bandTypes: 0, capabilities: 0, maxBands: 0, maxColors: 0 };

export function onResourceStats(
  tables: SliceTables,
  guest: Guest,
  { body, xid }: StatsRequest,
  raw: Buffer,
): void {
  const { groups, meters, datapath, virtual } = tables;
  const { limits } = tables.policy.slice;
  switch (body.kind) {
    case 'groupFeatures': {
      const features = datapath.facts.groups ?? NO_GROUPS;
      const maxGroups = features.maxGroups.map((most) => Math.min(most, limits.groups ?? most));
      return guest.sendStats(xid, { ...features, kind: 'groupFeatures', maxGroups });
    }
    case 'meterFeatures': {
      const features = datapath.facts.meters ?? NO_METERS;
      const maxMeters = Math.min(features.maxMeters, limits.meters ?? Infinity);
      return guest.sendStats(xid, { ...features, kind: 'meterFeatures', maxMeters });
    }
    case 'groupDesc':
      return guest.sendStats(xid, { kind: 'groupDesc', entries: groups.all().map(({ mod }) => mod) });
    case 'meterConfig': {
      const wanted = meters
        .all()
        .filter(({ mod }) => body.meterId === Meter.ALL || body.meterId === mod.meterId);
      return guest.sendStats(xid, { kind: 'meterConfig', entries: wanted.map(({ mod }) => mod) });
    }
    case 'group': {
      const entries: GroupStats[] = [];
      const done = () => guest.sendStats(xid, { kind: 'group', entries });
      const groupId =
        body.groupId === Group.ALL && groups.size > 0 ? Group.ALL : groups.get(body.groupId)?.switchId;
      if (groupId === undefined) return done();
      return virtual.transactions.askStats(
        { kind: 'group', groupId },
        (part) => {
          for (const entry of part.kind === 'group' ? part.entries : []) {
            const own = groups.guestId(entry.groupId);
            if (own !== undefined) entries.push({ ...entry, groupId: own });
          }
        },
        done,
        (kind) => guest.rejected(kind, raw),
      );
    }
    case 'meter': {
      const entries: MeterStats[] = [];
      const done = () => guest.sendStats(xid, { kind: 'meter', entries });
      const meterId =
        body.meterId === Meter.ALL && meters.size > 0 ? Meter.ALL : meters.get(body.meterId)?.switchId;
      if (meterId === undefined) return done();
      return virtual.transactions.askStats(
        { kind: 'meter', meterId },
        (part) => {
          for (const entry of part.kind === 'meter' ? part.entries : []) {
            const own = meters.guestId(entry.meterId);
            if (own !== undefined) entries.push({ ...entry, meterId: own });
          }
        },
        done,
        (kind) => guest.rejected(kind, raw),
      );
    }
    default:
      throw new Refusal('badRequest.badMultipart', `${body.kind} statistics are not known`);
  }
}

import { ALL_TABLES, Match, Meter, ModCommand, RemovedReason } from '@flowprism/openflow';
import type { MeterMod } from '@flowprism/openflow';
import type { SliceTables } from '../flows/slice-tables.ts';
import { LIMITS } from '../limits.ts';
import { Refusal } from '../refusal.ts';
import type { Held } from '../tables/id-table.ts';
import { Selection } from '../tables/selection.ts';
import type { Guest } from '../virtual/guest.ts';
import type { Work } from '../work.ts';

export function* onMeterMod(tables: SliceTables, guest: Guest, mod: MeterMod, raw: Buffer): Work {
  const { virtual, datapath, meters, policy } = tables;
  const { meterId } = mod;
  if (mod.command === ModCommand.DELETE) return yield* deleteMeters(tables, meterId);
  const old = meters.get(meterId);
  check(tables, mod, old);
  const switchId = old?.switchId ?? meters.allocate();
  if (switchId === undefined)
    throw new Refusal('meterModFailed.outOfMeters', 'the switch has no meter left', policy.slice.at);
  const held = { switchId, mod };
  meters.set(meterId, held);
  const xid = virtual.transactions.open((kind) => {
    guest.rejected(kind, raw);
    if (meters.get(meterId) !== held) return;
    meters.set(meterId, old);
    if (!old) meters.release(switchId);
  });
  datapath.outbox.send({ ...mod, xid, meterId: switchId });
}

export function* deleteMeters(
  { meters, rules, flows, datapath, virtual }: SliceTables,
  meterId: number,
): Work {
  const doomed = meterId === Meter.ALL ? meters.all() : [meters.get(meterId) ?? []].flat();
  if (doomed.length === 0) return;
  const ids = new Set(doomed.map(({ mod }) => mod.meterId));
  const uses = (ref: number) => ids.has(rules.read(ref).mod.instructions.meter ?? 0);
  yield* flows.removeAll(new Selection().in(ALL_TABLES, Match.ALL), RemovedReason.DELETE, uses);
  const xid = virtual.transactions.open();
  for (const { mod, switchId } of doomed) {
    if (!meters.get(mod.meterId)) continue;
    meters.set(mod.meterId, undefined);
    meters.release(switchId);
    datapath.outbox.send({ ...mod, xid, command: ModCommand.DELETE, meterId: switchId, flags: 0, bands: [] });
  }
  // Another slice may get the id next.
  virtual.transactions.barrier();
}

function check(
  { policy, meters }: SliceTables,
  { meterId, command, bands }: MeterMod,
  old: Held<MeterMod> | undefined,
): void {
  const { slice, writes, ownership, foreignMarks } = policy;
  const quota = Math.min(slice.limits.meters ?? Infinity, LIMITS.meters);
  if (!writes)
    throw new Refusal('meterModFailed.outOfMeters', 'the slice is read-only', slice.lines.flowspace);
  if (command > ModCommand.DELETE)
    throw new Refusal('meterModFailed.badCommand', `there is no command ${command}`);
  if (meterId === 0 || meterId > Meter.MAX) {
    throw new Refusal(
      'meterModFailed.invalidMeter',
      'the controller and slow-path meters are shared by all slices',
    );
  }
  if (command === ModCommand.ADD && old)
    throw new Refusal('meterModFailed.meterExists', `meter ${meterId} exists`);
  if (command === ModCommand.MODIFY && !old) {
    throw new Refusal('meterModFailed.unknownMeter', `there is no meter ${meterId}`);
  }
  if (!old && meters.size >= quota) {
    throw new Refusal(
      'meterModFailed.outOfMeters',
      `the slice has all its ${quota} meters (limits.meters)`,
      slice.lines.meters,
    );
  }
  if (
    bands.some((band) => band.type === 'dscpRemark') &&
    (ownership.examined.has('ip_dscp') || foreignMarks.length > 0)
  ) {
    throw new Refusal(
      'meterModFailed.badBand',
      'DSCP tells slices apart on this switch, so no meter may change it',
    );
  }
}

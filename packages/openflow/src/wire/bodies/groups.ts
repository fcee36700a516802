/** Groups and meters, which only 1.3 has. */
import { GroupType, ModCommand } from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { GroupMod, MeterMod } from '../../model/messages.ts';
import type { Bucket, GroupDesc, MeterBand, MeterConfig } from '../../model/stats.ts';
import { after, atMost, list, padded, record, sized, tolerate, u16, u32, u8 } from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import type { Writer } from '../bytes/writer.ts';
import { actions13 } from '../fields/actions13.ts';
import type { Body } from './body.ts';

const bucket = record<Bucket>({
  weight: after(2, u16),
  watchPort: u32,
  watchGroup: padded(u32, 4),
  actions: actions13,
});
const buckets = list(sized(0, bucket, 'groupModFailed.badBucket'));

export const groupMod = record<Body<GroupMod>>({
  command: atMost(u16, ModCommand.DELETE, 'groupModFailed.badCommand'),
  groupType: padded(atMost(u8, GroupType.FAST_FAILOVER, 'groupModFailed.badType'), 1),
  groupId: u32,
  buckets,
});

const groupHead = record({ groupType: after(2, padded(u8, 1)), groupId: u32 });

export const groupDesc = sized<GroupDesc>(0, {
  read(reader) {
    const head = groupHead.read(reader);
    const body = reader.part(reader.remaining);
    const held = tolerate(() => buckets.read(body));
    return held ? { ...head, buckets: held } : { ...head, buckets: [], opaque: true };
  },
  write(writer, group) {
    groupHead.write(writer, group);
    buckets.write(writer, group.buckets);
  },
});

const BAND_DROP = 1;
const BAND_DSCP_REMARK = 2;
const BAND_LENGTH = 16;

function readBand(reader: Reader): MeterBand | undefined {
  const body = reader.element(2, 8, 'meterModFailed.badBand');
  const type = body.u32() >>> 16;
  if (type !== BAND_DROP && type !== BAND_DSCP_REMARK) return undefined;
  const limits = { rate: body.u32(), burst: body.u32() };
  const precedence = body.u32() >>> 24;
  body.finish();
  return type === BAND_DROP ? { type: 'drop', ...limits } : { type: 'dscpRemark', ...limits, precedence };
}

function writeBand(writer: Writer, band: MeterBand): void {
  writer.u16(band.type === 'drop' ? BAND_DROP : BAND_DSCP_REMARK).u16(BAND_LENGTH);
  writer.u32(band.rate).u32(band.burst);
  writer.u32(band.type === 'drop' ? 0 : band.precedence << 24);
}

const knownBand: Layout<MeterBand> = {
  read(reader) {
    const band = readBand(reader);
    if (!band) throw new OpenFlowError('meterModFailed.badBand', 'a band neither drops nor remarks');
    return band;
  },
  write: writeBand,
};

export const meterMod = record<Body<MeterMod>>({
  command: atMost(u16, ModCommand.DELETE, 'meterModFailed.badCommand'),
  flags: u16,
  meterId: u32,
  bands: list(knownBand),
});

export const meterConfig = sized(
  0,
  record<MeterConfig>({
    flags: after(2, u16),
    meterId: u32,
    bands: list({ read: readBand, write: writeBand }),
  }),
);

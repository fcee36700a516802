import type { TableFeatures, TableProperty } from '../../model/stats.ts';
import { after, list, padded, record, sized, text, u32, u64, u8 } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import type { Writer } from '../bytes/writer.ts';

/** Each but MATCH and WILDCARDS has a twin for the table-miss rule, numbered one higher. */
export const TablePropertyType = {
  INSTRUCTIONS: 0,
  NEXT_TABLES: 2,
  WRITE_ACTIONS: 4,
  APPLY_ACTIONS: 6,
  MATCH: 8,
  WILDCARDS: 10,
  WRITE_SETFIELD: 12,
  APPLY_SETFIELD: 14,
} as const;

const EXPERIMENTER = 0xffff;
const listsTables = (type: number) => (type & ~1) === TablePropertyType.NEXT_TABLES;

function readId(body: Reader, type: number): number | undefined {
  if (listsTables(type)) return body.u8();
  if (type < TablePropertyType.MATCH) {
    const id = body.element(2).u16();
    return id === EXPERIMENTER ? undefined : id;
  }
  const header = body.u32();
  if (header >>> 16 !== EXPERIMENTER) return header;
  body.skip(4);
  return undefined;
}

function readProperty(reader: Reader): TableProperty | undefined {
  const body = reader.element(2);
  reader.skipPadding(body.remaining);
  const type = body.u32() >>> 16;
  if (type > TablePropertyType.APPLY_SETFIELD + 1) return undefined;
  const ids: number[] = [];
  while (body.remaining > 0) {
    const id = readId(body, type);
    if (id !== undefined) ids.push(id);
  }
  return { type, ids };
}

function writeProperty(writer: Writer, { type, ids }: TableProperty): void {
  const start = writer.at;
  writer.u16(type).u16(0);
  for (const id of ids) {
    if (listsTables(type)) writer.u8(id);
    else if (type < TablePropertyType.MATCH) writer.u16(id).u16(4);
    else writer.u32(id);
  }
  writer.close(start, 2).align(start);
}

export const tableFeatures = sized(
  0,
  record<TableFeatures>({
    tableId: after(2, padded(u8, 5)),
    name: text(32),
    metadataMatch: u64,
    metadataWrite: u64,
    config: u32,
    maxEntries: u32,
    properties: list({ read: readProperty, write: writeProperty }),
  }),
  'tableFeaturesFailed.badLen',
);

/** Error kinds as the type and code of each version. */
import { ERROR_CODES } from '../../model/errors.ts';
import type { ErrorKind, ErrorType } from '../../model/errors.ts';
import { converted, u32 } from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';

type Table = readonly (readonly [type: ErrorType, codes: readonly string[]])[];

const TABLE13 = Object.entries(ERROR_CODES) as unknown as Table;
const TABLE10: Table = [
  ['helloFailed', ERROR_CODES.helloFailed],
  ['badRequest', ERROR_CODES.badRequest.slice(0, 9)],
  ['badAction', ERROR_CODES.badAction.slice(0, 9)],
  ['flowModFailed', ['tableFull', 'overlap', 'eperm', 'badEmergTimeout', 'badCommand', 'unsupported']],
  ['portModFailed', ERROR_CODES.portModFailed.slice(0, 2)],
  ['queueOpFailed', ERROR_CODES.queueOpFailed],
];

/** The nearest kind that a version has: by kind, or else by type. */
type Nearest = Partial<Record<ErrorKind | ErrorType, ErrorKind>>;

const NEAREST13: Nearest = {
  'flowModFailed.unsupported': 'badAction.unsupportedOrder',
  'flowModFailed.badEmergTimeout': 'flowModFailed.badTimeout',
  'unknown.unknown': 'flowModFailed.unknown',
};

/** Controllers read BAD_REQUEST/EPERM as lost mastership, so only `isSlave` becomes that. */
const NEAREST10: Nearest = {
  'badRequest.isSlave': 'badRequest.eperm',
  'badRequest.badTableId': 'flowModFailed.unsupported',
  'badRequest.badPort': 'badAction.badOutPort',
  'badRequest.badPacket': 'badAction.eperm',
  'badRequest.multipartBufferOverflow': 'badRequest.badLen',
  'badAction.unsupportedOrder': 'flowModFailed.unsupported',
  'badAction.badSetType': 'badAction.badType',
  'badAction.badSetLen': 'badAction.badLen',
  badAction: 'badAction.badArgument',
  'badInstruction.eperm': 'flowModFailed.eperm',
  'badInstruction.badLen': 'badAction.badLen',
  badInstruction: 'flowModFailed.unsupported',
  'badMatch.eperm': 'flowModFailed.eperm',
  'badMatch.badLen': 'badRequest.badLen',
  badMatch: 'flowModFailed.unsupported',
  'flowModFailed.badTimeout': 'flowModFailed.badEmergTimeout',
  flowModFailed: 'flowModFailed.unsupported',
  portModFailed: 'portModFailed.badPort',
  'groupModFailed.outOfGroups': 'flowModFailed.tableFull',
  'meterModFailed.outOfMeters': 'flowModFailed.tableFull',
  groupModFailed: 'badRequest.badType',
  meterModFailed: 'badRequest.badType',
  tableModFailed: 'badRequest.badType',
  'switchConfigFailed.badLen': 'badRequest.badLen',
  switchConfigFailed: 'badRequest.badType',
  roleRequestFailed: 'badRequest.badExpType',
  tableFeaturesFailed: 'badRequest.badMultipart',
  'unknown.unknown': 'flowModFailed.unsupported',
};

function kindLayout(table: Table, nearest: Nearest): Layout<ErrorKind> {
  const rows = table.flatMap(([name, codes], type) =>
    codes.map((code, index) => [(type << 16) | index, `${name}.${code}` as ErrorKind] as const),
  );
  const kinds = new Map(rows);
  const numbers = new Map(rows.map(([number, kind]) => [kind, number]));
  return converted(
    u32,
    (number) => kinds.get(number) ?? 'unknown.unknown',
    (kind) => numbers.get(kind) ?? numbers.get(nearest[kind] ?? nearest[kind.split('.')[0] as ErrorType]!)!,
  );
}

export const errorKind10 = kindLayout(TABLE10, NEAREST10);
export const errorKind13 = kindLayout(TABLE13, NEAREST13);

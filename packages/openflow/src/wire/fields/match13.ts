/** The OXM match of OpenFlow 1.3. Nothing here allocates, but to refuse. */
import { FIELD_LIST, KEY_WORDS } from '../../match/fields.ts';
import type { Field } from '../../match/fields.ts';
import type { Match } from '../../match/match.ts';
import { CONDITION_NEEDED, conditionsMet, hasPrerequisites } from '../../match/prerequisites.ts';
import { OpenFlowError } from '../../model/errors.ts';
import { isMaskable, OXM_BASIC, oxmBytes, oxmHeader } from './oxm.ts';

const MATCH_TYPE_OXM = 1;
const HAS_MASK = 0x100;

/** The part of a field that lies in one word of a match, and the bytes that it takes on the wire. */
interface Piece {
  readonly word: number;
  readonly shift: number;
  readonly ones: number;
  readonly bytes: number;
  readonly next: Piece | undefined;
}

interface Shape {
  readonly name: string;
  /** Without a mask. */
  readonly header: number;
  readonly bytes: number;
  readonly maskable: boolean;
  readonly first: Piece;
}

function piecesOf(field: Field, word: number, offset: number, left: number): Piece {
  const bits = Math.min(left, 32 - offset);
  return {
    word,
    shift: 32 - offset - bits,
    ones: (-1 >>> (32 - bits)) | 0,
    bytes: bits === field.bits ? oxmBytes(field) : bits / 8,
    next: bits < left ? piecesOf(field, word + 1, 0, left - bits) : undefined,
  };
}

const SHAPES: readonly Shape[] = FIELD_LIST.map((field) => ({
  name: field.name,
  header: oxmHeader(field.name) | 0,
  bytes: oxmBytes(field),
  maskable: isMaskable(field.name),
  first: piecesOf(field, field.word, field.offset, field.bits),
}));

/** By word, the OXM numbers that have bits in it: two sets, of numbers below 32 and of the rest. */
const FIELDS_IN_WORD = new Int32Array(2 * KEY_WORDS);
SHAPES.forEach((shape, oxm) => {
  for (let piece: Piece | undefined = shape.first; piece; piece = piece.next) {
    FIELDS_IN_WORD[2 * piece.word + (oxm >> 5)]! |= 1 << (oxm & 31);
  }
});

const padTo8 = (length: number) => (length + 7) & ~7;

export const MAX_MATCH13_LENGTH = padTo8(SHAPES.reduce((sum, shape) => sum + 4 + 2 * shape.bytes, 4));

function getBytes(view: DataView, at: number, bytes: number): number {
  if (bytes === 4) return view.getInt32(at);
  if (bytes === 2) return view.getUint16(at);
  return bytes === 1 ? view.getUint8(at) : (view.getUint16(at) << 8) | view.getUint8(at + 2);
}

function setBytes(view: DataView, at: number, bytes: number, value: number): void {
  if (bytes === 4) view.setInt32(at, value);
  else if (bytes === 2) view.setUint16(at, value);
  else if (bytes === 1) view.setUint8(at, value);
  else {
    view.setUint16(at, value >> 8);
    view.setUint8(at + 2, value);
  }
}

/** Checks the match's own header, and returns where its fields end. */
function fieldsEnd(view: DataView, at: number, end: number): number {
  if (end - at < 8) throw new OpenFlowError('badMatch.badLen', 'the message ends inside its match');
  if (view.getUint16(at) !== MATCH_TYPE_OXM)
    throw new OpenFlowError('badMatch.badType', 'the match is not of type OXM');
  const length = view.getUint16(at + 2);
  if (length < 4 || padTo8(length) > end - at) {
    throw new OpenFlowError('badMatch.badLen', `the match has the impossible length ${length}`);
  }
  return at + length;
}

/** Checks that the field at `at` lies inside the match, and returns where it ends. */
function fieldEnd(view: DataView, at: number, end: number): number {
  const next = end - at < 4 ? end + 1 : at + 4 + view.getUint8(at + 3);
  if (next > end) throw new OpenFlowError('badMatch.badLen', 'a field runs past the end of the match');
  return next;
}

type Fault = 'badField' | 'badLen' | 'badValue' | 'badMask' | 'badWildcards';

const FAULTS: Readonly<Record<Fault, string>> = {
  badField: 'is not a basic OXM field',
  badLen: 'has the wrong length',
  badValue: 'has a value out of range',
  badMask: 'cannot have a mask',
  badWildcards: 'has value bits outside its mask',
};

function shapeOf(header: number): Shape | undefined {
  const oxm = (header >> 9) & 0x7f;
  return header >>> 16 === OXM_BASIC && oxm < SHAPES.length ? SHAPES[oxm] : undefined;
}

function readField(view: DataView, start: number, header: number, into: Match): Fault | undefined {
  const shape = shapeOf(header);
  if (shape === undefined) return 'badField';
  const maskOffset = header & HAS_MASK ? shape.bytes : 0;
  if ((header & 0xff) !== shape.bytes + maskOffset) return 'badLen';
  let at = start + 4;
  for (let piece: Piece | undefined = shape.first; piece !== undefined; piece = piece.next) {
    const value = getBytes(view, at, piece.bytes);
    const mask = maskOffset === 0 ? piece.ones : getBytes(view, at + maskOffset, piece.bytes) & piece.ones;
    if (value & ~mask) return value & ~piece.ones ? 'badValue' : 'badWildcards';
    if (mask !== piece.ones && !shape.maskable) return 'badMask';
    into.put(piece.word, value << piece.shift, mask << piece.shift);
    at += piece.bytes;
  }
  return undefined;
}

/** Clears and fills `into`, or refuses. Fields may come in any order. Returns the offset after the padding. */
export function readMatch13(view: DataView, start: number, end: number, into: Match): number {
  const last = fieldsEnd(view, start, end);
  let seenLow = 0;
  let seenHigh = 0;
  let needed = 0;
  into.clear();
  for (let at = start + 4, next; at < last; at = next) {
    next = fieldEnd(view, at, last);
    const header = view.getInt32(at);
    const fault = readField(view, at, header, into);
    if (fault !== undefined) {
      const name = shapeOf(header)?.name ?? `0x${(header >>> 0).toString(16)}`;
      throw new OpenFlowError(`badMatch.${fault}`, `${name} ${FAULTS[fault]}`);
    }
    const oxm = (header >> 9) & 0x7f;
    const bit = 1 << (oxm & 31);
    if ((oxm < 32 ? seenLow : seenHigh) & bit) {
      throw new OpenFlowError('badMatch.dupField', `${SHAPES[oxm]!.name} is in the match twice`);
    }
    if (oxm < 32) seenLow |= bit;
    else seenHigh |= bit;
    needed |= CONDITION_NEEDED[oxm]!;
  }
  if (needed & ~conditionsMet(into)) refuseUnmet(into);
  return start + padTo8(last - start);
}

/** Finds nothing when the field in question has a mask of zero, and so is wild. */
function refuseUnmet(match: Match): void {
  const name = match.fields().find((field) => !hasPrerequisites(match, field));
  if (name) throw new OpenFlowError('badMatch.badPrereq', `${name} lacks its prerequisites`);
}

/** For what a switch reports: leaves out the fields that the model cannot hold, and says whether it had to. */
export function readReportedMatch13(view: DataView, start: number, end: number, into: Match): boolean {
  const last = fieldsEnd(view, start, end);
  let opaque = false;
  into.clear();
  for (let at = start + 4, next; at < last; at = next) {
    next = fieldEnd(view, at, last);
    if (readField(view, at, view.getInt32(at), into) !== undefined) opaque = true;
  }
  return opaque;
}

/** The bytes that the match at `at` takes, with its padding. */
export function match13Length(view: DataView, at: number): number {
  return padTo8(view.getUint16(at + 2));
}

/** Needs room for MAX_MATCH13_LENGTH bytes, and does not check. Returns the offset after the padding. */
export function writeMatch13(view: DataView, start: number, match: Match): number {
  let low = 0;
  let high = 0;
  for (let word = 0; word < match.span; word++) {
    if (match.maskAt(word) === 0) continue;
    low |= FIELDS_IN_WORD[2 * word]!;
    high |= FIELDS_IN_WORD[2 * word + 1]!;
  }
  let at = start + 4;
  while ((low | high) !== 0) {
    const oxm = low !== 0 ? 31 - Math.clz32(low & -low) : 63 - Math.clz32(high & -high);
    if (low !== 0) low &= low - 1;
    else high &= high - 1;
    at = writeField(view, at, SHAPES[oxm]!, match);
  }
  view.setInt32(start, (MATCH_TYPE_OXM << 16) | (at - start));
  while ((at - start) & 7) view.setUint8(at++, 0);
  return at;
}

function writeField(view: DataView, start: number, shape: Shape, match: Match): number {
  let fixed = 0;
  let wild = 0;
  for (let piece: Piece | undefined = shape.first; piece !== undefined; piece = piece.next) {
    const mask = match.maskAt(piece.word) >> piece.shift;
    fixed |= mask & piece.ones;
    wild |= ~mask & piece.ones;
  }
  if (fixed === 0) return start;
  view.setInt32(start, wild === 0 ? shape.header : shape.header + HAS_MASK + shape.bytes);
  let at = start + 4;
  // Values first, then masks: a match keeps each word's mask right after its value.
  for (let half = 0; half < (wild === 0 ? 1 : 2); half++) {
    for (let piece: Piece | undefined = shape.first; piece !== undefined; piece = piece.next) {
      const word = piece.word < match.span ? match.bits[2 * piece.word + half]! : 0;
      setBytes(view, at, piece.bytes, (word >> piece.shift) & piece.ones);
      at += piece.bytes;
    }
  }
  return at;
}

const UNMASKABLE = SHAPES.filter((shape) => !shape.maskable).map((shape) => shape.first);

/** Whether each field that cannot have a mask is whole or wild. */
export function fitsMatch13(match: Match): boolean {
  for (let i = 0; i < UNMASKABLE.length; i++) {
    const { word, shift, ones } = UNMASKABLE[i]!;
    const mask = (match.maskAt(word) >> shift) & ones;
    if (mask !== 0 && mask !== ones) return false;
  }
  return true;
}

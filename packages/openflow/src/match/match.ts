import { FIELD_LIST, FIELDS, KEY_WORDS } from './fields.ts';
import type { Field, FieldName, PacketKey } from './fields.ts';

const idBytes = Buffer.alloc(8 * KEY_WORDS);

export interface Masked {
  readonly value: bigint;
  readonly mask: bigint;
}

/**
 * A cube of header space: each bit is 0, 1 or wild. It is the same for both OpenFlow versions.
 *
 * Invariants: value bits outside the mask are zero, and the mask of word `span - 1` is not zero.
 * A match is immutable once shared. `clear`, `put`, `assign`, `narrow` and `widen` are for building one, and for the scratch
 * matches that the hot path refills for each message.
 */
export class Match {
  static readonly ALL = new Match();

  /** Value and mask of word n, as signed 32-bit integers, at 2n and 2n + 1. Valid below `span`. */
  readonly bits: number[];
  span: number;

  /** With no argument, the match of every packet. */
  constructor(original?: Match) {
    this.bits = original ? original.bits.slice(0, 2 * original.span) : [];
    this.span = original ? original.span : 0;
  }

  /** The match of exactly this packet. */
  static ofKey(key: PacketKey): Match {
    const match = new Match();
    for (let word = 0; word < KEY_WORDS; word++) match.put(word, key[word]!, -1);
    return match;
  }

  clear(): void {
    this.span = 0;
  }

  /** Fixes the `mask` bits of one word. */
  put(word: number, value: number, mask: number): void {
    if (mask === 0) return;
    const bits = this.bits;
    const at = 2 * word;
    if (word < this.span) {
      bits[at] = (bits[at]! & ~mask) | (value & mask);
      bits[at + 1]! |= mask;
      return;
    }
    // Growing apart from the stores keeps them simple for a scratch match, which has its room already.
    if (at >= bits.length) lengthen(bits, at + 2);
    for (let gap = 2 * this.span; gap < at; gap++) bits[gap] = 0;
    bits[at] = value & mask;
    bits[at + 1] = mask | 0;
    this.span = word + 1;
  }

  /** Becomes a copy of `other`. */
  assign(other: Match): this {
    const { bits } = this;
    const from = other.bits;
    const end = 2 * other.span;
    if (end > bits.length) lengthen(bits, end);
    for (let i = 0; i < end; i++) bits[i] = from[i]!;
    this.span = other.span;
    return this;
  }

  /** Takes on the bits that `other` fixes. */
  narrow(other: Match): this {
    const from = other.bits;
    for (let word = 0; word < other.span; word++) this.put(word, from[2 * word]!, from[2 * word + 1]!);
    return this;
  }

  /** Becomes wild wherever `other` fixes a bit. */
  widen(other: Match): this {
    for (let word = 0; word < other.span; word++) free(this, word, other.maskAt(word));
    return this;
  }

  valueAt(word: number): number {
    return word < this.span ? this.bits[2 * word]! : 0;
  }

  maskAt(word: number): number {
    return word < this.span ? this.bits[2 * word + 1]! : 0;
  }

  clone(): Match {
    return new Match(this);
  }

  /** The field's value and mask, or undefined when it is wild. */
  get(name: FieldName): Masked | undefined {
    const field = FIELDS[name];
    if (!fixesSome(this, field)) return undefined;
    let value = 0n;
    let mask = 0n;
    for (let word = field.word; word <= lastWord(field); word++) {
      value = (value << 32n) | BigInt(this.valueAt(word) >>> 0);
      mask = (mask << 32n) | BigInt(this.maskAt(word) >>> 0);
    }
    const shift = BigInt(slack(field));
    return { value: (value >> shift) & field.ones, mask: (mask >> shift) & field.ones };
  }

  has(name: FieldName): boolean {
    return fixesSome(this, FIELDS[name]);
  }

  /** Whether the match fixes all of the field. */
  fixes(name: FieldName): boolean {
    const field = FIELDS[name];
    for (let word = field.word; word <= lastWord(field); word++) {
      if (~this.maskAt(word) & bitsIn(field, word)) return false;
    }
    return true;
  }

  /** The value of a field of at most 48 bits, when the match fixes all of it. */
  exact(name: FieldName): number | undefined {
    return this.fixes(name) ? Number(this.get(name)!.value) : undefined;
  }

  /** A copy in which the field has this value. Prerequisites are the caller's business. */
  with(name: FieldName, value: bigint | number, mask: bigint | number = FIELDS[name].ones): Match {
    const field = FIELDS[name];
    const result = this.without(name);
    let values = (BigInt(value) & field.ones) << BigInt(slack(field));
    let masks = (BigInt(mask) & field.ones) << BigInt(slack(field));
    for (let word = lastWord(field); word >= field.word; word--, values >>= 32n, masks >>= 32n) {
      result.put(word, Number(values & 0xffffffffn) | 0, Number(masks & 0xffffffffn) | 0);
    }
    return result;
  }

  without(name: FieldName): Match {
    const field = FIELDS[name];
    const result = new Match(this);
    for (let word = field.word; word <= lastWord(field); word++) free(result, word, bitsIn(field, word));
    return result;
  }

  /** A copy that is wild wherever `other` fixes a bit. */
  forget(other: Match): Match {
    return new Match(this).widen(other);
  }

  /** A copy in which the bits that `other` fixes replace ours. */
  overlay(other: Match): Match {
    return this.span === 0 ? new Match(other) : new Match(this).narrow(other);
  }

  /** The fields that are not wild, in OXM order. */
  fields(): FieldName[] {
    const names: FieldName[] = [];
    for (const field of FIELD_LIST)
      if (field.word < this.span && fixesSome(this, field)) names.push(field.name);
    return names;
  }

  overlaps(other: Match): boolean {
    const a = this.bits;
    const b = other.bits;
    for (let i = 0, end = 2 * Math.min(this.span, other.span); i < end; i += 2) {
      if ((a[i]! ^ b[i]!) & a[i + 1]! & b[i + 1]!) return false;
    }
    return true;
  }

  intersect(other: Match): Match | undefined {
    return this.overlaps(other) ? this.overlay(other) : undefined;
  }

  /** Whether every packet of `other` is one of ours. */
  covers(other: Match): boolean {
    if (this.span > other.span) return false;
    const a = this.bits;
    const b = other.bits;
    for (let i = 0, end = 2 * this.span; i < end; i += 2) {
      if (((a[i]! ^ b[i]!) | ~b[i + 1]!) & a[i + 1]!) return false;
    }
    return true;
  }

  matches(key: PacketKey): boolean {
    const bits = this.bits;
    for (let word = 0; word < this.span; word++) {
      if ((key[word]! & bits[2 * word + 1]!) !== bits[2 * word]) return false;
    }
    return true;
  }

  equals(other: Match): boolean {
    return this.covers(other) && other.covers(this);
  }

  /** Equal for equal matches: a key for maps off the hot path. */
  id(): string {
    for (let i = 0; i < 2 * this.span; i++) idBytes.writeInt32BE(this.bits[i]!, 4 * i);
    return idBytes.toString('base64', 0, 8 * this.span);
  }
}

/** Makes the `mask` bits of one word wild. */
function free(match: Match, word: number, mask: number): void {
  if (word >= match.span || mask === 0) return;
  match.bits[2 * word]! &= ~mask;
  match.bits[2 * word + 1]! &= ~mask;
  while (match.span > 0 && match.maskAt(match.span - 1) === 0) match.span--;
}

function lengthen(bits: number[], length: number): void {
  while (bits.length < length) bits.push(0);
}

function fixesSome(match: Match, field: Field): boolean {
  for (let word = field.word; word <= lastWord(field); word++) {
    if (match.maskAt(word) & bitsIn(field, word)) return true;
  }
  return false;
}

function lastWord(field: Field): number {
  return field.word + ((field.offset + field.bits - 1) >> 5);
}

/** How many bits of its last word lie below the field. */
function slack(field: Field): number {
  return -(field.offset + field.bits) & 31;
}

function bitsIn(field: Field, word: number): number {
  if (word < field.word || word > lastWord(field)) return 0;
  const top = word === field.word ? -1 >>> field.offset : -1;
  return word === lastWord(field) ? top & (-1 << slack(field)) : top | 0;
}

import { FIELDS, VLAN_PRESENT } from '@flowprism/openflow';
import type { Match, PacketKey } from '@flowprism/openflow';
import { mix, SEED } from '../hash.ts';

const MAX_ITEMS = 1_024;
const MAX_BYTES = 256;
/** Hashes of lists that were compiled. One is remembered the second time, so that those used once cost nothing. */
const met = new Int32Array(4_096);
const TAG_WORD = FIELDS.eth_type.word;
const PROTO_WORD = FIELDS.ip_proto.word;

/** All that actions can depend on in a match, but for its port and its place in the flowspace: as one number. */
export function kindOf(match: Match): number {
  const tagMask = match.maskAt(TAG_WORD);
  return kind(match.valueAt(TAG_WORD), tagMask, match.valueAt(PROTO_WORD), match.maskAt(PROTO_WORD));
}

export function kindOfPacket(key: PacketKey): number {
  return kind(key[TAG_WORD]!, -1, key[PROTO_WORD]!, -1);
}

function kind(tag: number, tagMask: number, proto: number, protoMask: number): number {
  const known = ((tagMask >>> 31) << 2) | ((protoMask >>> 31) << 1) | (tagMask & VLAN_PRESENT ? 1 : 0);
  const tagged = tag & VLAN_PRESENT ? 2 : (tagMask & ~tag & 0xfff) === 0xfff ? 1 : 0;
  return ((tag >>> 16) << 13) | ((proto >>> 24) << 5) | (known << 2) | tagged;
}

/** Actions as 32-bit words. */
export function wordsOf(view: DataView, start: number, end: number): number[] {
  const words: number[] = [];
  for (let at = start; at + 4 <= end; at += 4) words.push(view.getInt32(at));
  return words;
}

export function hasWords(view: DataView, start: number, end: number, words: readonly number[]): boolean {
  if (end - start !== 4 * words.length) return false;
  for (let i = 0; i < words.length; i++) if (view.getInt32(start + 4 * i) !== words[i]) return false;
  return true;
}

/** Returns the offset after them. */
export function writeWords(words: readonly number[], view: DataView, start: number): number {
  for (let i = 0; i < words.length; i++) view.setInt32(start + 4 * i, words[i]!);
  return start + 4 * words.length;
}

interface Item<Value> {
  readonly words: readonly number[];
  readonly setting: number;
  readonly kind: number;
  /** Undefined if it makes no difference. */
  readonly ingress: number | undefined;
  readonly value: Value;
  readonly next: Item<Value> | undefined;
}

function fits(item: Item<unknown>, setting: number, kind: number, ingress: number): boolean {
  return item.setting === setting && item.kind === kind && (item.ingress ?? ingress) === ingress;
}

/**
 * What lists of actions were compiled to, by their bytes. Controllers use few lists, so most messages are checked
 * by one look-up, while the checks themselves are written once and plainly.
 */
export class Memo<Value> {
  readonly #items = new Map<number, Item<Value>>();
  #size = 0;
  #hash = 0;
  #last: Item<Value> | undefined;

  /** `setting` stands for whatever else the result depends on. */
  get(
    view: DataView,
    start: number,
    end: number,
    setting: number,
    kind: number,
    ingress: number,
  ): Value | undefined {
    if (
      this.#last &&
      fits(this.#last, setting, kind, ingress) &&
      hasWords(view, start, end, this.#last.words)
    )
      return this.#last.value;
    let hash = mix(SEED ^ setting, kind);
    for (let at = start; at + 4 <= end; at += 4) hash = mix(hash, view.getInt32(at));
    for (let item = this.#items.get((this.#hash = hash >> 1)); item !== undefined; item = item.next) {
      if (fits(item, setting, kind, ingress) && hasWords(view, start, end, item.words))
        return (this.#last = item).value;
    }
    return undefined;
  }

  /** Call it after a `get` of the same that found nothing. */
  set(
    view: DataView,
    start: number,
    end: number,
    key: Pick<Item<Value>, 'setting' | 'kind' | 'ingress'>,
    value: Value,
  ): void {
    const slot = this.#hash & (met.length - 1);
    if (met[slot] !== this.#hash || end - start > MAX_BYTES) return void (met[slot] = this.#hash);
    if (++this.#size > MAX_ITEMS) this.clear();
    const { setting, kind, ingress } = key;
    const words = wordsOf(view, start, end);
    this.#items.set(this.#hash, { words, setting, kind, ingress, value, next: this.#items.get(this.#hash) });
  }

  clear(): void {
    this.#items.clear();
    this.#size = 0;
    this.#last = undefined;
  }
}

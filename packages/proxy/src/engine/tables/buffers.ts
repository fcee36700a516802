import { FIELDS, Match, newPacketKey } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import type { Ownership, Slice } from '@flowprism/policy';
import { LIMITS } from '../limits.ts';
import type { Millis } from '../time.ts';

/** The words of an entry, before the header's. */
const ID = 0;
const OWNER = 1;
const TIME = 2;
const HEAD = 3;
/** Actions depend on the words up to the IP protocol, whatever the policy examines. */
const MIN_WORDS = FIELDS.ip_proto.word + 1;
const FIRST_SLOTS = 256;
/** A buffer this young may still be wanted: the table grows rather than forget it. */
const FRESH_MS = 1_000;

/**
 * Whose packet each of the switch's buffers holds, and as much of its header as the policy examines.
 * Like the buffers themselves it is one table for the switch, so that an id that is reused changes owner.
 */
export class Buffers {
  #table = new Int32Array(0);
  #words = MIN_WORDS;
  #slots = 0;

  /** `sliceId` 0 is for a packet that went to nobody. */
  record(bufferId: number, sliceId: number, key: PacketKey, time: Millis): void {
    const stamp = time | 0;
    let at = this.#at(bufferId);
    const crowded =
      this.#slots === 0 || (this.#table[at + OWNER] !== 0 && this.#table[at] !== (bufferId | 0));
    if (crowded) {
      if (sliceId === 0) return;
      if (
        this.#slots === 0 ||
        (((stamp - this.#table[at + TIME]!) | 0) < FRESH_MS && this.#slots < LIMITS.buffers)
      ) {
        this.#grow();
        at = this.#at(bufferId);
      }
    }
    const table = this.#table;
    table[at + ID] = bufferId;
    table[at + OWNER] = sliceId;
    table[at + TIME] = stamp;
    for (let word = 0; word < this.#words; word++) table[at + HEAD + word] = key[word]!;
  }

  holds(bufferId: number, sliceId: number): boolean {
    const at = this.#at(bufferId);
    return this.#slots > 0 && this.#table[at + ID] === (bufferId | 0) && this.#table[at + OWNER] === sliceId;
  }

  /** Uses the buffer up, if it is this slice's. */
  take(bufferId: number, sliceId: number): boolean {
    if (!this.holds(bufferId, sliceId)) return false;
    this.#table[this.#at(bufferId) + OWNER] = 0;
    return true;
  }

  /** What is known of the packet in a buffer that a slice `holds`. */
  header(bufferId: number): Match {
    const match = new Match();
    for (let word = 0; word < this.#words; word++)
      match.put(word, this.#table[this.#at(bufferId) + HEAD + word]!, -1);
    return match;
  }

  /** The same as a key, with zeros for the rest. */
  read(bufferId: number, into: PacketKey): void {
    const at = this.#at(bufferId) + HEAD;
    for (let word = 0; word < into.length; word++)
      into[word] = word < this.#words ? this.#table[at + word]! : 0;
  }

  fits(ownership: Ownership): boolean {
    return ownership.examined.span <= this.#words;
  }

  /** After a change of policy, keeps the packets whose owner is the same. */
  reassign(ownership: Ownership, idOf: (slice: Slice) => number): void {
    if (!this.fits(ownership)) {
      this.#words = ownership.examined.span;
      this.#table = new Int32Array((this.#slots = 0));
    }
    const key = newPacketKey();
    const table = this.#table;
    for (let at = 0; at < table.length; at += HEAD + this.#words) {
      if (table[at + OWNER] === 0) continue;
      key.set(table.subarray(at + HEAD, at + HEAD + this.#words));
      const owner = ownership.ownerOf(key);
      if (!owner || idOf(owner) !== table[at + OWNER]) table[at + OWNER] = 0;
    }
  }

  #at(bufferId: number): number {
    return ((bufferId ^ (bufferId >>> 16)) & (this.#slots - 1) & 0xffffff) * (HEAD + this.#words);
  }

  #grow(): void {
    const old = this.#table;
    const stride = HEAD + this.#words;
    this.#slots = Math.max(FIRST_SLOTS, 2 * this.#slots);
    this.#table = new Int32Array(this.#slots * stride);
    for (let at = 0; at < old.length; at += stride) {
      if (old[at + OWNER] !== 0) this.#table.set(old.subarray(at, at + stride), this.#at(old[at + ID]!));
    }
  }
}

import { decode, encode, OF13 } from '@flowprism/openflow';
import type { GroupMod, MeterMod } from '@flowprism/openflow';
import type { Notes } from '../journal/journal.ts';

/** A group or a meter as its guest wrote it, and its id on the switch. */
export interface Held<Mod> {
  readonly switchId: number;
  readonly mod: Mod;
}

/** One slice's groups or meters by the guest's ids, kept in the journal. */
export class IdTable<Mod extends GroupMod | MeterMod> {
  onChange = () => {};
  readonly #held = new Map<number, Held<Mod>>();
  readonly #guestIds = new Map<number, number>();
  readonly #notes: Notes<[number, string]>;

  constructor(notes: Notes<[switchId: number, base64: string]>) {
    this.#notes = notes;
    for (const [guestId, [switchId, text]] of notes.entries()) {
      this.#index(guestId, { switchId, mod: decode(OF13, Buffer.from(text, 'base64')) as Mod });
    }
  }

  get size(): number {
    return this.#held.size;
  }

  get(guestId: number): Held<Mod> | undefined {
    return this.#held.get(guestId);
  }

  guestId(switchId: number): number | undefined {
    return this.#guestIds.get(switchId);
  }

  all(): Held<Mod>[] {
    return [...this.#held.values()];
  }

  set(guestId: number, held: Held<Mod> | undefined): void {
    this.#notes.set(guestId, held && [held.switchId, encode(OF13, held.mod).toString('base64')]);
    this.#index(guestId, held);
    this.onChange();
  }

  #index(guestId: number, held: Held<Mod> | undefined): void {
    this.#guestIds.delete(this.#held.get(guestId)?.switchId ?? -1);
    if (!held) return void this.#held.delete(guestId);
    this.#held.set(guestId, held);
    this.#guestIds.set(held.switchId, guestId);
  }
}

import { Match } from '@flowprism/openflow';

/** A list that has been longer than this gives its memory back. */
const KEPT = 256;

/** Where a rule, or a piece of it, sits on the switch; in the guest's own tables and ranks. */
export class Place {
  tableId = 0;
  rank = 0;
  level = 0;
  /** The rule's own match, or `room`. */
  match = Match.ALL;
  readonly room = new Match();
  /** The match is the rule's own. */
  whole = false;
  /** An exact match on a 1.0 switch, which has no priority. */
  point = false;
  /** The rule that it was listed for. */
  owner = 0;
  /** For an edit: the rank's slot, the rule whose entry was here, and whether the switch was to time that one out. */
  slot = 0;
  before = 0;
  wasSolitary = false;
  /** Then the rule whose entry is to be here, and the flow-mod that does it. `reset` is undefined for a free place. */
  after = 0;
  command = 0;
  reset: boolean | undefined;
  words: readonly number[] = [];

  set(tableId: number, rank: number, level: number, match: Match, whole: boolean): this {
    this.tableId = tableId;
    this.rank = rank;
    this.level = level;
    this.match = match;
    this.whole = whole;
    this.point = false;
    return this;
  }

  clone(): Place {
    const place = new Place();
    place.set(this.tableId, this.rank, this.level, place.room.assign(this.match), this.whole).point =
      this.point;
    return place;
  }
}

/** A list of places that is filled again for each rule, and so allocates nothing. */
export class Places {
  length = 0;
  readonly #items: Place[] = [];

  at(index: number): Place {
    return this.#items[index]!;
  }

  clear(): this {
    if (this.length > KEPT) this.#items.length = KEPT;
    this.length = 0;
    return this;
  }

  add(): Place {
    if (this.length === this.#items.length) this.#items.push(new Place());
    return this.#items[this.length++]!;
  }

  /** Leaves one of each entry. */
  dedupe(): void {
    const distinct = new Map<string, Place>();
    for (const place of this) distinct.set(`${place.point || place.level} ${place.match.id()}`, place);
    this.length = this.#items.length = 0;
    for (const place of distinct.values()) this.#items[this.length++] = place;
  }

  *[Symbol.iterator](): Generator<Place> {
    for (let index = 0; index < this.length; index++) yield this.#items[index]!;
  }
}

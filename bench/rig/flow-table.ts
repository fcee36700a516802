import {
  ALL_TABLES,
  decode,
  encode,
  FlowCommand,
  FlowFlag,
  flowMod,
  Match,
  MessageType10,
  MessageType13,
  OF10,
  OF13,
  readMatch10,
  readMatch13,
  StatsType,
} from '@flowprism/openflow';
import type { FlowFilter, FlowMod, Version } from '@flowprism/openflow';
import {
  COOKIE_MASK_13,
  copyWords,
  FLOW_MOD,
  instructionsAt,
  listedLength,
  TABLE_13,
  writeListed,
  writeRemoved,
} from './flow-layout.ts';
import type { Output } from './output.ts';

/** Work on many entries. It pauses often, so that the switch's thread stays free to read. */
export type Job = Generator<void, void, void>;

const STEP = 512;
const PART_BYTES = 60_000;
const GONE = -1;

/** The fields by which a flow-mod names entries. */
class Key {
  readonly match = new Match();
  table = 0;
  priority = 0;
  /** High word, low word, and their masks. */
  readonly cookie = new Int32Array(4);

  read(version: Version, view: DataView, mod: number): this {
    const at = FLOW_MOD[version];
    const old = version === OF10;
    if (old) readMatch10(view, mod + at.match, this.match);
    else readMatch13(view, mod + at.match, mod + view.getUint16(mod + 2), this.match);
    this.table = old ? 0 : view.getUint8(mod + TABLE_13);
    this.priority = view.getUint16(mod + at.priority);
    for (let word = 0; word < 2; word++) {
      this.cookie[word] = view.getInt32(mod + at.cookie + 4 * word);
      this.cookie[word + 2] = old ? 0 : view.getInt32(mod + COOKIE_MASK_13 + 4 * word);
    }
    return this;
  }

  /** Of the bits that `filter` fixes. */
  hashUnder({ match, cookie }: Key): number {
    let hash = mix(mix(0, this.cookie[0]! & cookie[2]!), this.cookie[1]! & cookie[3]!);
    for (let word = 0; word < match.span; word++)
      hash = mix(hash, this.match.valueAt(word) & match.maskAt(word));
    return hash;
  }

  /** Of table, priority and match. */
  identity(): number {
    const { bits, span } = this.match;
    let hash = (this.table << 16) | this.priority;
    for (let at = 0; at < 2 * span; at += 2) hash = mix(hash + bits[at + 1]!, bits[at]!);
    return hash;
  }

  /** Of the masks alone. */
  shape(): number {
    let hash = mix(mix(1, this.cookie[2]!), this.cookie[3]!);
    for (let word = 0; word < this.match.span; word++) hash = mix(hash + 1, this.match.maskAt(word));
    return hash;
  }

  selects(entry: Key): boolean {
    const { cookie, table } = this;
    const differs =
      ((cookie[0]! ^ entry.cookie[0]!) & cookie[2]!) | ((cookie[1]! ^ entry.cookie[1]!) & cookie[3]!);
    return differs === 0 && (table === ALL_TABLES || table === entry.table) && this.match.covers(entry.match);
  }
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** Entries 0 to `size` - 1, in chains by hash. */
class Chains {
  size = 0;
  readonly #heads: Int32Array;
  /** For each entry, its hash and the entry before it in its chain. */
  readonly #links: Int32Array;

  constructor(capacity: number) {
    this.#heads = new Int32Array(2 ** Math.ceil(Math.log2(capacity))).fill(GONE);
    this.#links = new Int32Array(2 * capacity);
  }

  push(hash: number): void {
    const slot = hash & (this.#heads.length - 1);
    this.#links[2 * this.size] = hash;
    this.#links[2 * this.size + 1] = this.#heads[slot]!;
    this.#heads[slot] = this.size++;
  }

  /** The newest entry with this hash, or the next after `entry`. */
  find(hash: number, entry = GONE): number {
    const links = this.#links;
    let next = entry === GONE ? this.#heads[hash & (this.#heads.length - 1)]! : links[2 * entry + 1]!;
    while (next !== GONE && links[2 * next] !== hash) next = links[2 * next + 1]!;
    return next;
  }
}

/**
 * The tables of an emulated switch. An entry is the flow-mod that added it. Every request costs what it touches,
 * so that the proxy stays the slower of the two: a loose one builds an index for its mask when that is first seen.
 * Nothing expires, and room is never reused.
 */
export class FlowTable {
  /** What flow-mods have done to entries so far. */
  readonly counts = { added: 0, changed: 0, removed: 0 };
  readonly #version: Version;
  readonly #output: Output;
  readonly #arena: DataView<ArrayBuffer>;
  #used = 0;
  /** Each entry's place in the arena. */
  readonly #places: Int32Array;
  readonly #strict: Chains;
  readonly #loose = new Map<number, Chains>();
  readonly #request = new Key();
  readonly #entry = new Key();

  /** `capacity` bounds the entries that are ever added. */
  constructor(version: Version, output: Output, capacity: number) {
    this.#version = version;
    this.#output = output;
    this.#arena = new DataView(new ArrayBuffer(Math.min(2 ** 31 - 1, 512 * capacity)));
    this.#places = new Int32Array(capacity);
    this.#strict = new Chains(capacity);
  }

  /** Carries out a flow-mod, or returns the job that will. No other request may come before that has ended. */
  apply(view: DataView, mod: number): Job | undefined {
    const at = FLOW_MOD[this.#version];
    const command = view.getUint8(mod + at.command);
    const request = this.#request.read(this.#version, view, mod);
    const deletes = command >= FlowCommand.DELETE;
    if (deletes && view.getInt16(mod + at.outPort) !== -1)
      throw new Error('the emulated switch cannot delete by port');
    if (command === FlowCommand.DELETE) return this.#select((entry) => this.#remove(entry));
    if (command === FlowCommand.MODIFY) return this.#modifyAll(view, mod);

    const hash = request.identity();
    const entry = this.#find(hash);
    if (entry === GONE) {
      if (command === FlowCommand.ADD || (!deletes && this.#version === OF10)) this.#add(hash, view, mod);
    } else if (deletes) this.#remove(entry);
    else if (command === FlowCommand.MODIFY_STRICT) this.#modify(entry, view, mod);
    else {
      this.#places[entry] = this.#keep(view, mod, view.getUint16(mod + 2));
      this.counts.changed++;
    }
    return undefined;
  }

  /** Answers a request for flow or aggregate statistics. */
  *report(xid: number, { kind, ...filter }: FlowFilter & { kind: 'flow' | 'aggregate' }): Job {
    const version = this.#version;
    const asMod = encode(
      version,
      flowMod({ ...filter, tableId: version === OF10 ? 0 : filter.tableId, command: FlowCommand.DELETE }),
    );
    this.#request.read(version, new DataView(asMod.buffer, asMod.byteOffset), 0);
    let part: number[] = [];
    let bytes = 0;
    let flows = 0;
    yield* this.#select((entry) => {
      flows++;
      if (kind === 'aggregate') return;
      if (bytes > PART_BYTES) {
        this.#list(xid, part, bytes, true);
        [part, bytes] = [[], 0];
      }
      part.push(this.#places[entry]!);
      bytes += listedLength(version, this.#arena, this.#places[entry]!);
    });
    if (kind === 'flow') return this.#list(xid, part, bytes, false);
    const body = { kind, flows, packets: 0n, bytes: 0n };
    this.#output.add(encode(version, { type: 'statsReply', xid, more: false, body }));
  }

  entries(): FlowMod[] {
    const bytes = Buffer.from(this.#arena.buffer);
    return [...this.#places.subarray(0, this.#strict.size)]
      .filter((place) => place !== GONE)
      .map(
        (place) =>
          decode(this.#version, bytes.subarray(place, place + bytes.readUInt16BE(place + 2))) as FlowMod,
      );
  }

  #list(xid: number, places: readonly number[], bytes: number, more: boolean): void {
    const version = this.#version;
    const [type, header] =
      version === OF13 ? [MessageType13.MULTIPART_REPLY, 16] : [MessageType10.STATS_REPLY, 12];
    let at = this.#output.reserve(header + bytes);
    const { view } = this.#output;
    view.setInt32(at, (version << 24) | (type << 16) | (header + bytes));
    view.setUint32(at + 4, xid);
    view.setInt32(at + 8, (StatsType.flow << 16) | Number(more));
    at += header;
    for (const place of places) {
      writeListed(version, this.#arena, place, view, at);
      at += listedLength(version, this.#arena, place);
    }
  }

  #read(entry: number): Key | undefined {
    const place = this.#places[entry]!;
    return place === GONE ? undefined : this.#entry.read(this.#version, this.#arena, place);
  }

  #find(hash: number): number {
    const { table, priority, match } = this.#request;
    for (let entry = this.#strict.find(hash); entry !== GONE; entry = this.#strict.find(hash, entry)) {
      const key = this.#read(entry);
      if (key?.table === table && key.priority === priority && key.match.equals(match)) return entry;
    }
    return GONE;
  }

  *#select(visit: (entry: number) => void): Job {
    const request = this.#request;
    const shape = request.shape();
    const index = this.#loose.get(shape) ?? new Chains(this.#places.length);
    this.#loose.set(shape, index);
    while (index.size < this.#strict.size) {
      index.push(this.#read(index.size)?.hashUnder(request) ?? index.size);
      if (index.size % STEP === 0) yield;
    }
    const hash = request.hashUnder(request);
    for (let entry = index.find(hash), steps = 1; entry !== GONE; entry = index.find(hash, entry)) {
      const key = this.#read(entry);
      if (key && request.selects(key)) visit(entry);
      if (steps++ % STEP === 0) yield;
    }
  }

  *#modifyAll(view: DataView, mod: number): Job {
    const { changed } = this.counts;
    yield* this.#select((entry) => this.#modify(entry, view, mod));
    if (this.#version === OF10 && this.counts.changed === changed)
      this.#add(this.#request.identity(), view, mod);
  }

  #add(hash: number, view: DataView, mod: number): void {
    if (this.#strict.size === this.#places.length) throw new Error('the emulated switch is full');
    this.#places[this.#strict.size] = this.#keep(view, mod, view.getUint16(mod + 2));
    this.#strict.push(hash);
    this.counts.added++;
  }

  #modify(entry: number, view: DataView, mod: number): void {
    const version = this.#version;
    const arena = this.#arena;
    const old = this.#places[entry]!;
    const place = this.#keep(arena, old, instructionsAt(version, arena, old));
    const skipped = instructionsAt(version, view, mod);
    this.#keep(view, mod + skipped, view.getUint16(mod + 2) - skipped);
    arena.setUint16(place + 2, this.#used - place);
    // As in Open vSwitch, a 1.0 modify sets the cookie too.
    if (version === OF10)
      copyWords(view, mod + FLOW_MOD[OF10].cookie, arena, place + FLOW_MOD[OF10].cookie, 8);
    this.#places[entry] = place;
    this.counts.changed++;
  }

  #remove(entry: number): void {
    const place = this.#places[entry]!;
    const flags = this.#arena.getUint16(place + FLOW_MOD[this.#version].flags);
    if (flags & FlowFlag.SEND_FLOW_REM) writeRemoved(this.#version, this.#arena, place, this.#output);
    this.#places[entry] = GONE;
    this.counts.removed++;
  }

  #keep(view: DataView, start: number, length: number): number {
    copyWords(view, start, this.#arena, this.#used, length);
    return (this.#used += length) - length;
  }
}

/**
 * What the proxy must remember of one switch that the switch cannot tell it: each guest's rules as
 * written, and notes such as id maps and port settings. It is a log of records, replayed in order.
 *
 * Record, version 1: kind (1 byte), zero (1), slice id (2), length of the body (4), body.
 * A rule's body is its id (4), generation (4), time (8, float) and the guest's flow-mod.
 */
import { Batch, copyBytes } from '../wire/batch.ts';
import { LIMITS } from '../limits.ts';
import type { Millis } from '../time.ts';
import { forEach, STRIDE } from '../work.ts';
import type { Work } from '../work.ts';

const Kind = { NAME: 1, NOTE: 2, PUT: 3, DELETE: 4, WIPE: 5 } as const;
/** The slice id under which the notes about the switch itself are kept. */
const OWN = 0;
const HEAD = 8;
const RULE_HEAD = 16;
/** The log is rewritten when it passes both this size and a multiple of what a rewrite would take. */
const COMPACT_BYTES = 16 * 1024 * 1024;
const COMPACT_RATIO = 4;
const STAGED_BYTES = 64 * 1024;

/** Where a journal is kept. A batch is whole records, is valid only during the call, and is stored whole or not at all. */
export interface JournalSink {
  /** The batches that were there on opening. Called once. */
  takeStored(): readonly Buffer[];
  /** False when the last changes may be missing, so that the switch knows better. */
  readonly complete: boolean;
  /** Set by a sink that lost a batch and is ready to try again with `replace`. */
  readonly wantsSnapshot: boolean;
  /** Set by a sink that stores nothing. */
  readonly discards?: boolean;
  append(batch: Buffer): void;
  /** Takes an early part of what `replace` will store. Until then, `append` still adds to the old journal. */
  stage?(batch: Buffer): void;
  /** Replaces everything stored. */
  replace(batch: Buffer): void;
  close(): void;
}

export interface StoredRule {
  readonly generation: number;
  readonly installedAt: Millis;
  readonly raw: Buffer;
}

/** A map from numbers to JSON values that survives a restart. */
export interface Notes<Value> {
  get(key: number): Value | undefined;
  set(key: number, value: Value | undefined): void;
  entries(): [number, Value][];
}

/** Where a snapshot finds a slice's rules. */
export interface RuleSource {
  /** About as much as `rewrite` writes. */
  bytes(): number;
  /** Writes every rule again with `put`. */
  rewrite(): Work;
}

export class SliceJournal {
  /** The rules found at start, for recovery to take. */
  readonly stored = new Map<number, StoredRule>();
  /** The latest of those that had been replaced or deleted. The switch may never have heard of that. */
  superseded: Buffer[] = [];
  readonly topics = new Map<string, Map<number, unknown>>();
  source: RuleSource = {
    bytes: () => 0,
    rewrite: () =>
      forEach(this.stored, ([id, { generation, installedAt, raw }]) =>
        this.put(id, generation, installedAt, new DataView(raw.buffer), raw.byteOffset, raw.length),
      ),
  };
  readonly id: number;
  readonly name: string;
  readonly #batch: Batch;
  readonly #discards: boolean;

  constructor(id: number, name: string, batch: Batch, discards: boolean) {
    this.id = id;
    this.name = name;
    this.#batch = batch;
    this.#discards = discards;
  }

  put(id: number, generation: number, time: Millis, message: DataView, start: number, length: number): void {
    if (this.#discards) return;
    const at = this.#record(Kind.PUT, RULE_HEAD + length);
    const { view } = this.#batch;
    view.setInt32(at, id);
    view.setInt32(at + 4, generation);
    view.setFloat64(at + 8, time);
    copyBytes(message, start, length, view, at + RULE_HEAD);
  }

  delete(id: number): void {
    const at = this.#record(Kind.DELETE, 4);
    this.#batch.view.setInt32(at, id);
  }

  notes<Value>(topic: string): Notes<Value> {
    const notes = this.notesOn(topic) as Map<number, Value>;
    return {
      get: (key) => notes.get(key),
      entries: () => [...notes],
      set: (key, value) => {
        if ((notes.size === 0 ? undefined : notes.get(key)) === value) return;
        if (value === undefined) notes.delete(key);
        else notes.set(key, value);
        this.json(Kind.NOTE, [topic, key, value]);
      },
    };
  }

  /** Recovery has taken the stored rules. */
  takeOver(source: RuleSource): void {
    this.source = source;
    this.stored.clear();
    this.superseded = [];
  }

  /** Call it before a stored rule is replaced or deleted. */
  supersede(id: number): void {
    const rule = this.stored.get(id);
    if (rule) this.superseded.push(rule.raw);
    if (this.superseded.length === 2 * LIMITS.unconfirmedAlone)
      this.superseded.splice(0, LIMITS.unconfirmedAlone);
  }

  /** Forgets what was stored. A snapshot must follow. */
  clear(): void {
    this.stored.clear();
    this.superseded = [];
    for (const notes of this.topics.values()) notes.clear();
  }

  notesOn(topic: string): Map<number, unknown> {
    let notes = this.topics.get(topic);
    if (!notes) this.topics.set(topic, (notes = new Map()));
    return notes;
  }

  json(kind: number, value: unknown): void {
    const text = JSON.stringify(value);
    const at = this.#record(kind, Buffer.byteLength(text));
    this.#batch.bytes.write(text, at);
  }

  #record(kind: number, size: number): number {
    const batch = this.#batch;
    const at = batch.reserve(HEAD + size);
    batch.view.setInt32(at, (kind << 24) | this.id);
    batch.view.setInt32(at + 4, size);
    batch.length = at + HEAD + size;
    return at + HEAD;
  }
}

export class Journal {
  readonly #sink: JournalSink;
  readonly #batch = new Batch();
  readonly #slices = new Map<number, SliceJournal>();
  /** The size of the log, and what it was after the last snapshot less the rules that were in it. */
  #bytes = 0;
  #notesBytes = 0;
  /** Takes the records for a snapshot that is being written. */
  #stage: ((bytes: Buffer) => void) | undefined;

  /** `schedule` arranges for its argument to be called once the current event is handled. */
  constructor(sink: JournalSink, schedule: (flush: () => void) => void) {
    this.#sink = sink;
    for (const batch of sink.takeStored()) this.#replay(batch);
    this.#batch.onFirst = () => schedule(this.#flush);
  }

  get complete(): boolean {
    return this.#sink.complete;
  }

  slice(id: number, name: string): SliceJournal {
    let slice = this.#slices.get(id);
    if (slice?.name !== name) {
      this.#slices.set(id, (slice = new SliceJournal(id, name, this.#batch, this.#sink.discards === true)));
      slice.json(Kind.NAME, name);
    }
    return slice;
  }

  /** Notes about the switch itself. */
  notes<Value>(topic: string): Notes<Value> {
    return this.slice(OWN, '').notes(topic);
  }

  /** Whether any slice had rules when the journal was opened, until recovery has taken them. */
  get holdsRules(): boolean {
    return [...this.#slices.values()].some(({ stored }) => stored.size > 0);
  }

  /** Forgets every slice but these. */
  keepOnly(ids: ReadonlySet<number>): void {
    for (const [id, slice] of this.#slices) {
      if (id === OWN || ids.has(id)) continue;
      slice.json(Kind.WIPE, null);
      this.#slices.delete(id);
    }
  }

  get wantsSnapshot(): boolean {
    const large = this.#bytes > COMPACT_BYTES;
    return (
      this.#sink.wantsSnapshot ||
      (large && this.#bytes > COMPACT_RATIO * (this.#notesBytes + this.#ruleBytes()))
    );
  }

  /** Replaces the log with the present state. What changes meanwhile goes to both the old log and the new. */
  *snapshot(): Work {
    const sink = this.#sink;
    const parts: Buffer[] = [];
    let staged = 0;
    const stage = (bytes: Buffer) => {
      staged += bytes.length;
      if (sink.stage) sink.stage(bytes);
      else parts.push(Buffer.from(bytes));
      return true;
    };
    this.#flush();
    this.#stage = stage;
    for (const slice of [...this.#slices.values()]) {
      const work = rewrite(slice);
      for (let steps = 1; this.#slices.get(slice.id) === slice && !work.next().done; steps++) {
        if (this.#batch.length < STAGED_BYTES && steps % STRIDE !== 0) continue;
        this.#batch.drain(stage);
        yield;
        this.#flush();
      }
    }
    this.#batch.drain(stage);
    this.#stage = undefined;
    sink.replace(Buffer.concat(parts));
    this.#bytes = staged;
    this.#notesBytes = Math.max(0, staged - this.#ruleBytes());
  }

  close(): void {
    this.#flush();
    this.#sink.close();
  }

  #ruleBytes(): number {
    let bytes = 0;
    for (const { source } of this.#slices.values()) bytes += source.bytes();
    return bytes;
  }

  readonly #flush = (): void => this.#batch.drain(this.#append);

  readonly #append = (bytes: Buffer): boolean => {
    this.#bytes += bytes.length;
    this.#sink.append(bytes);
    this.#stage?.(bytes);
    return true;
  };

  #replay(batch: Buffer): void {
    for (let at = 0; at < batch.length;) {
      const [kind, id] = [batch[at], batch.readUInt16BE(at + 2)];
      const body = batch.subarray(at + HEAD, at + HEAD + batch.readUInt32BE(at + 4));
      const slice = this.#slices.get(id);
      at += HEAD + body.length;
      if (kind === Kind.PUT || kind === Kind.DELETE) slice?.supersede(body.readInt32BE(0));
      if (kind === Kind.NAME) {
        this.#slices.set(id, new SliceJournal(id, JSON.parse(body.toString()) as string, this.#batch, false));
      } else if (kind === Kind.WIPE) this.#slices.delete(id);
      else if (kind === Kind.DELETE) slice?.stored.delete(body.readInt32BE(0));
      else if (kind === Kind.PUT) {
        const rule = { generation: body.readInt32BE(4), installedAt: body.readDoubleBE(8) };
        slice?.stored.set(body.readInt32BE(0), { ...rule, raw: body.subarray(RULE_HEAD) });
      } else if (kind === Kind.NOTE) {
        const [topic, key, value] = JSON.parse(body.toString()) as [string, number, unknown];
        if (value === null) slice?.notesOn(topic).delete(key);
        else slice?.notesOn(topic).set(key, value);
      }
    }
  }
}

function* rewrite(slice: SliceJournal): Work {
  slice.json(Kind.NAME, slice.name);
  for (const [topic, notes] of slice.topics)
    yield* forEach(notes, (note) => slice.json(Kind.NOTE, [topic, ...note]));
  yield* slice.source.rewrite();
}

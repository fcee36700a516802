import type { Logger } from '../../../runtime/log.ts';
import { JournalFile } from '../../../runtime/state/journal-file.ts';
import { NOWHERE } from './position.ts';
import type { Position } from './position.ts';

const VERSION = 1;
const STAMP = 20;

/**
 * One switch's journal on this node's disk, whichever node writes it. It is a journal file whose first batch
 * starts with a stamp: a version (4 bytes), then the term and the sequence of that batch (8 each, floats).
 */
export class Copy {
  /** The node whose batches are being added, while the file is open. */
  writer: string | undefined;
  readonly #open: () => JournalFile;
  #file: JournalFile | undefined;
  #position: Position | undefined;
  #failing = false;

  constructor(path: string, log: Logger, health: (writable: boolean) => void) {
    this.#open = () =>
      new JournalFile(path, log, (writable) => {
        this.#failing = !writable;
        health(writable);
      });
  }

  get position(): Position {
    return (this.#position ??= this.read().position);
  }

  get wantsSnapshot(): boolean {
    return this.#file?.wantsSnapshot ?? false;
  }

  /** What the disk really holds, which after a failed write is less than `position` says. */
  read(): { position: Position; records: Buffer } {
    const batches = this.#open().takeStored();
    const [first] = batches;
    if (!first || first.length < STAMP || first.readUInt32BE(0) !== VERSION)
      return { position: NOWHERE, records: Buffer.alloc(0) };
    return {
      position: [first.readDoubleBE(4), first.readDoubleBE(12) + batches.length - 1],
      records: Buffer.concat(batches).subarray(STAMP),
    };
  }

  replace(writer: string, position: Position, batch: Buffer): void {
    const stamp = Buffer.alloc(STAMP);
    stamp.writeUInt32BE(VERSION, 0);
    stamp.writeDoubleBE(position[0], 4);
    stamp.writeDoubleBE(position[1], 12);
    (this.#file ??= this.#open()).replace(Buffer.concat([stamp, batch]));
    this.writer = writer;
    this.#position = position;
  }

  /** Takes only the batch that comes next, so a copy is always a prefix of what its writer wrote. */
  append(position: Position, batch: Buffer): void {
    if (!this.#file || position[0] !== this.position[0] || position[1] !== this.position[1] + 1) return;
    this.#file.append(batch);
    this.#position = position;
  }

  close(): void {
    if (this.#failing) this.#position = undefined;
    this.#file?.close();
    this.#file = this.writer = undefined;
  }
}

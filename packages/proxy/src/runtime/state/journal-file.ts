/**
 * A journal in a file: the line `flowprism journal 1`, then batches, each behind its length and CRC-32.
 * Writes are not synced. They survive the proxy's death; after the machine's, the switch knows better.
 */
import { close, openSync, readFileSync, renameSync, rmSync, statSync, writevSync } from 'node:fs';
import { uptime } from 'node:os';
import { crc32 } from 'node:zlib';
import type { Logger } from '../log.ts';
import type { JournalSink } from '../../engine/journal/journal.ts';

const FORMAT = 'flowprism journal ';
const HEADER = Buffer.from(`${FORMAT}1\n`);
const FRAME = 8;
const RETRY_MS = 5_000;

export class JournalFile implements JournalSink {
  complete = true;
  readonly #path: string;
  readonly #log: Logger;
  readonly #health: (writable: boolean) => void;
  readonly #frame = Buffer.alloc(FRAME);
  #fd: number | undefined;
  /** Of the journal that will replace it. */
  #nextFd: number | undefined;
  #failedAt: number | undefined;
  #staging = false;
  #closed = false;

  /** `health` hears each time that writing starts or stops failing. */
  constructor(path: string, log: Logger, health: (writable: boolean) => void) {
    this.#path = path;
    this.#log = log;
    this.#health = health;
  }

  get wantsSnapshot(): boolean {
    return this.#failedAt !== undefined && Date.now() - this.#failedAt > RETRY_MS;
  }

  takeStored(): Buffer[] {
    const bytes = this.#read(this.#path) ?? this.#read(`${this.#path}.stale`, 'could not be kept current');
    if (!bytes) {
      this.complete = false;
      return [];
    }
    if (!bytes.subarray(0, HEADER.length).equals(HEADER)) {
      if (new RegExp(`^${FORMAT}\\d+\n`).test(bytes.toString('latin1', 0, 32))) {
        throw new Error(`${this.#path} was written by a newer flowprism; upgrade, or remove the file`);
      }
      this.#doubt('is not a journal');
      return [];
    }
    const batches: Buffer[] = [];
    for (let at = HEADER.length; at < bytes.length;) {
      const end = at + FRAME + (at + FRAME <= bytes.length ? bytes.readUInt32BE(at) : 0);
      const batch = bytes.subarray(at + FRAME, end);
      if (end > bytes.length || crc32(batch) !== bytes.readUInt32BE(at + 4)) {
        this.#doubt(`is torn at byte ${at}`);
        break;
      }
      batches.push(batch);
      at = end;
    }
    return batches;
  }

  /** Does nothing before the first `replace`: until recovery ends, the old file stands. */
  append(batch: Buffer): void {
    try {
      if (this.#fd !== undefined) this.#write(this.#fd, [], batch);
    } catch (error) {
      this.#fail(error);
    }
  }

  stage(batch: Buffer): void {
    if (this.#closed) return;
    const first = !this.#staging;
    this.#staging = true;
    try {
      if (first) this.#nextFd = openSync(`${this.#path}.new`, 'w', 0o600);
      if (this.#nextFd !== undefined) this.#write(this.#nextFd, first ? [HEADER] : [], batch);
    } catch (error) {
      this.#fail(error);
    }
  }

  replace(batch: Buffer): void {
    this.stage(batch);
    this.#staging = false;
    if (this.#nextFd === undefined) return;
    try {
      renameSync(`${this.#path}.new`, this.#path);
      rmSync(`${this.#path}.stale`, { force: true });
    } catch (error) {
      return this.#fail(error);
    }
    const next = this.#nextFd;
    this.#nextFd = undefined;
    this.#release();
    this.#fd = next;
    if (this.#failedAt === undefined) return;
    this.#failedAt = undefined;
    this.#log.info({ file: this.#path }, 'the journal is being written again');
    this.#health(true);
  }

  close(): void {
    this.#closed = true;
    this.#release();
    if (this.#failedAt !== undefined) this.#health(true);
  }

  #write(fd: number, before: Buffer[], batch: Buffer): void {
    this.#frame.writeUInt32BE(batch.length, 0);
    this.#frame.writeUInt32BE(crc32(batch), 4);
    const size = (before[0]?.length ?? 0) + FRAME + batch.length;
    if (writevSync(fd, [...before, this.#frame, batch]) < size)
      throw new Error('no space left on the device');
  }

  #read(path: string, doubt?: string): Buffer | undefined {
    try {
      const bytes = readFileSync(path);
      if (statSync(path).mtimeMs < Date.now() - uptime() * 1000) this.complete = false;
      if (doubt) this.#doubt(doubt);
      return bytes;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ENOENT')
        this.#doubt(`cannot be read (${String(error)})`);
      return undefined;
    }
  }

  #doubt(why: string): void {
    this.complete = false;
    this.#log.warn({ file: this.#path }, `the journal ${why}; what it lacks is read back from the switch`);
  }

  /** Forwarding matters more than the journal: carry on, and make sure that no restart trusts the file. */
  #fail(error: unknown): void {
    if (this.#failedAt === undefined) {
      const cause = error instanceof Error ? error.message : String(error);
      this.#log.error(
        { file: this.#path, cause },
        'cannot write the journal; serving goes on, and a restart would read rules back from the switch',
      );
      this.#health(false);
    }
    this.#failedAt = Date.now();
    try {
      this.#release();
      rmSync(`${this.#path}.new`, { force: true });
      renameSync(this.#path, `${this.#path}.stale`);
    } catch {
      // There is no file left to mark, or the folder is beyond help.
    }
  }

  /** Closing a large file that has been replaced frees its blocks, which is too slow for this thread. */
  #release(): void {
    for (const fd of [this.#fd, this.#nextFd]) if (fd !== undefined) close(fd, () => {});
    this.#fd = this.#nextFd = undefined;
  }
}

import { appendFileSync, existsSync, renameSync, statSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import type { Logger } from '../../runtime/log.ts';
import { printable } from '../../runtime/printable.ts';
import { finish } from '../../engine/work.ts';
import { take } from '../chunks.ts';
import { LongBody } from '../json/long-body.ts';
import { jsonPieces } from '../json/write.ts';
import { mapInTurns } from '../turns.ts';
import type { Caller } from './token-store.ts';

const FORMAT = 1;
const ROTATE_BYTES = 8 * 1024 * 1024;
const MAX_DETAIL = 4096;

export interface AuditEntry {
  readonly caller: Caller;
  readonly peer: string;
  /** Such as `PUT /api/v1/slices/bob`. */
  readonly action: string;
  /** As in HTTP. */
  readonly status: number;
  /** What was asked for. It must hold no secret. */
  readonly detail?: unknown;
}

/** Each attempt to change something, as a line of JSON. The file before this one is kept, with `.1` added. */
export class AuditLog {
  failures = 0;

  constructor(
    private readonly file: string,
    private readonly log: Logger,
  ) {}

  record({ caller, peer, action, status, detail }: AuditEntry): void {
    const { id: token, name, role } = caller;
    const json = detail instanceof LongBody ? detail.text : finish(take(jsonPieces(detail), MAX_DETAIL + 1));
    const entry = { time: new Date().toISOString(), name, role, token, peer, action, status };
    const kept = json.length > MAX_DETAIL ? `${json.slice(0, MAX_DETAIL)}...` : detail;
    this.log.info({ name, role, token, peer, action, status }, 'audit');
    try {
      if ((statSync(this.file, { throwIfNoEntry: false })?.size ?? 0) > ROTATE_BYTES)
        renameSync(this.file, `${this.file}.1`);
      appendFileSync(
        this.file,
        `${printable(JSON.stringify({ version: FORMAT, ...entry, detail: kept }))}\n`,
        {
          mode: 0o600,
        },
      );
    } catch (error) {
      this.failures++;
      this.log.error({ cause: (error as Error).message }, 'cannot write the audit log');
    }
  }

  /** The last entries, oldest first. A line that a crash tore is left out. */
  async tail(count: number): Promise<unknown[]> {
    if (!existsSync(this.file)) return [];
    const entries = await mapInTurns(lastLines(await readFile(this.file), count), (line) => {
      try {
        return JSON.parse(line) as unknown;
      } catch {
        return undefined;
      }
    });
    return entries.reverse();
  }
}

/** The last first. */
function* lastLines(bytes: Buffer, count: number): Generator<string> {
  for (let end = bytes.length, given = 0; end > 0 && given < count;) {
    const start = bytes.lastIndexOf('\n', end - 1) + 1;
    if (start < end) {
      given++;
      yield bytes.toString('utf8', start, end);
    }
    end = start - 1;
  }
}

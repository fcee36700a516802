import { randomBytes } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import type { Dpid } from '@flowprism/policy';
import { removeSocket } from '../connections/socket-name.ts';
import { LIMITS } from '../../engine/limits.ts';
import type { Logger } from '../log.ts';
import { writeAtomically } from './atomic-write.ts';
import type { JournalSink } from '../../engine/journal/journal.ts';
import { JournalFile } from './journal-file.ts';
import { lockFolder } from './lock.ts';
import { assignSliceIds } from './slice-ids.ts';
import type { StateStore } from './store.ts';

const FORMAT = 1;

/** state.json. */
interface Identity {
  readonly version: number;
  readonly secret: string;
  readonly sliceIds: Readonly<Record<string, number>>;
}

/** The state of a proxy that runs alone. */
export class StateFolder implements StateStore {
  readonly dir: string;
  readonly runDir: string;
  readonly secret: Buffer;
  readonly #log: Logger;
  readonly #unlock: () => void;
  readonly #failing = new Set<string>();
  #ids: ReadonlyMap<string, number>;
  #saved = false;

  static async open(path: string, log: Logger): Promise<StateFolder> {
    const dir = resolve(path);
    try {
      // Others may pass through to a slice's sockets, if the admin opens that slice's folder to them.
      mkdirSync(join(dir, 'run'), { recursive: true, mode: 0o711 });
      mkdirSync(join(dir, 'journal'), { recursive: true, mode: 0o700 });
    } catch (error) {
      throw new Error(
        `cannot use the state folder ${dir}: ${(error as Error).message}; choose another with --state`,
        { cause: error },
      );
    }
    const unlock = await lockFolder(dir);
    try {
      return new StateFolder(dir, log, unlock);
    } catch (error) {
      unlock();
      throw error;
    }
  }

  private constructor(dir: string, log: Logger, unlock: () => void) {
    this.dir = dir;
    this.runDir = join(dir, 'run');
    this.#log = log;
    this.#unlock = unlock;
    const identity = this.#read();
    this.secret = identity ? Buffer.from(identity.secret, 'hex') : randomBytes(32);
    this.#ids = new Map(Object.entries(identity?.sliceIds ?? {}));
    // A socket that a crash left behind would say that its switch is ready.
    for (const name of readdirSync(this.runDir, { recursive: true, encoding: 'utf8' })) {
      if (/[\\/][\da-f]{16}\.mgmt$/.test(name)) removeSocket(join(this.runDir, name));
    }
  }

  get writable(): boolean {
    return this.#failing.size === 0;
  }

  sliceIds(names: readonly string[]): ReadonlyMap<string, number> {
    if (this.#saved && names.every((name) => this.#ids.has(name))) return this.#ids;
    this.#ids = assignSliceIds(this.#ids, names);
    const identity: Identity = {
      version: FORMAT,
      secret: this.secret.toString('hex'),
      sliceIds: Object.fromEntries(this.#ids),
    };
    const file = join(this.dir, 'state.json');
    try {
      writeAtomically(file, `${JSON.stringify(identity, null, 2)}\n`);
      this.#saved = true;
    } catch (error) {
      this.#saved = false;
      this.#log.error(
        { file, cause: (error as Error).message },
        'cannot save the slice ids; serving goes on',
      );
    }
    this.#health(file)(this.#saved);
    return this.#ids;
  }

  openJournal(dpid: Dpid): JournalSink {
    const file = join(this.dir, 'journal', `${dpid}.journal`);
    return new JournalFile(file, this.#log, this.#health(file));
  }

  close(): void {
    this.#unlock();
  }

  #health(file: string): (writable: boolean) => void {
    return (writable) => void (writable ? this.#failing.delete(file) : this.#failing.add(file));
  }

  #read(): Identity | undefined {
    const file = join(this.dir, 'state.json');
    if (!existsSync(file)) return undefined;
    const identity = parse(readFileSync(file, 'utf8'));
    if (typeof identity?.version === 'number' && identity.version > FORMAT) {
      throw new Error(
        `${file} was written by a newer flowprism; upgrade, or choose another folder with --state`,
      );
    }
    const ids = Object.values(identity?.sliceIds ?? { none: 0 });
    const valid =
      ids.every((id) => Number.isInteger(id) && id > 0 && id <= LIMITS.sliceIds) &&
      new Set(ids).size === ids.length;
    if (valid && typeof identity?.secret === 'string') return identity as Identity;
    this.#log.warn({ file }, 'the file is damaged; slice ids are worked out again from the names');
    return undefined;
  }
}

function parse(text: string): Partial<Identity> | undefined {
  try {
    return (JSON.parse(text) as Partial<Identity> | null) ?? undefined;
  } catch {
    return undefined;
  }
}

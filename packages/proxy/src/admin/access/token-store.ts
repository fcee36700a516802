import { existsSync, readFileSync } from 'node:fs';
import { replaceFile } from '../../runtime/state/atomic-write.ts';
import { chunksOf } from '../chunks.ts';
import { ApiError } from '../http/api-error.ts';
import { jsonPieces } from '../json/write.ts';

export const ROLES = ['admin', 'owner', 'user'] as const;
export type Role = (typeof ROLES)[number];

/** What a token allows. */
export interface Grant {
  /** Whose it is. */
  readonly name: string;
  readonly role: Role;
  /** An owner's slice. */
  readonly slice?: string;
  /** Where an owner may point its controller: `ADDRESS[/BITS][:PORT[-PORT]]`, or a host's name. */
  readonly controllers?: readonly string[];
  /** The IP addresses, prefixes and MAC addresses that a user may opt in. */
  readonly addresses?: readonly string[];
  readonly expires?: string;
}

export interface Caller extends Grant {
  readonly id: string;
  readonly created: string;
}

export interface TokenRecord extends Caller {
  /** `sha256:HEX` of a random token, or `scrypt:SALT:HEX` of a password. */
  readonly hash: string;
}

/** Where hashed tokens are kept: a file, or etcd. */
export interface TokenStore {
  /** It keeps the first admin token among its records, and writes that token's file. */
  readonly holdsFirst?: boolean;
  /** From memory, since each request reads it. */
  all(): readonly TokenRecord[];
  /** Adds the record, or replaces the one with its id. `all` shows the change once these resolve. */
  put(record: TokenRecord): Promise<void>;
  remove(id: string): Promise<void>;
}

const FORMAT = 1;

export class TokenFile implements TokenStore {
  #records: readonly TokenRecord[] = [];
  #saved: Promise<unknown> = Promise.resolve();

  constructor(private readonly file: string) {
    if (!existsSync(file)) return;
    let stored: { version?: number; tokens?: TokenRecord[] } | null = null;
    try {
      stored = JSON.parse(readFileSync(file, 'utf8')) as typeof stored;
    } catch (error) {
      if (!(error instanceof SyntaxError)) throw error;
    }
    const { version = 0, tokens } = (stored ?? {}) as { version?: number; tokens?: TokenRecord[] };
    if (version > FORMAT) throw new Error(`${file} was written by a newer flowprism; upgrade`);
    if (!Array.isArray(tokens) || !tokens.every((each) => typeof each?.hash === 'string'))
      throw new Error(`${file} is damaged; restore it, or remove it and issue new tokens`);
    this.#records = tokens;
  }

  all(): readonly TokenRecord[] {
    return this.#records;
  }

  put(record: TokenRecord): Promise<void> {
    return this.#replace(record.id, [record]);
  }

  remove(id: string): Promise<void> {
    return this.#replace(id, []);
  }

  /** Changes are saved one after another, each on top of the last. */
  #replace(id: string, records: readonly TokenRecord[]): Promise<void> {
    const save = () => this.#save([...this.#records.filter((record) => record.id !== id), ...records]);
    return (this.#saved = this.#saved.then(save, save));
  }

  async #save(tokens: readonly TokenRecord[]): Promise<void> {
    try {
      await replaceFile(this.file, chunksOf(fileText(tokens)));
    } catch (error) {
      throw new ApiError(503, `cannot write ${this.file}, so nothing changed: ${(error as Error).message}`);
    }
    this.#records = tokens;
  }
}

function* fileText(tokens: readonly TokenRecord[]): Generator<string> {
  yield* jsonPieces({ version: FORMAT, tokens }, '  ');
  yield '\n';
}

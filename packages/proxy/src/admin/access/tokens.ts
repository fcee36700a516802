import { createHash, randomBytes, scrypt, timingSafeEqual } from 'node:crypto';
import { existsSync, readFileSync, rmSync, statSync } from 'node:fs';
import { promisify } from 'node:util';
import { writeAtomically } from '../../runtime/state/atomic-write.ts';
import { ApiError } from '../http/api-error.ts';
import { mapInTurns } from '../turns.ts';
import { Lockout } from './lockout.ts';
import { Pace } from './pace.ts';
import type { Caller, Grant, TokenRecord, TokenStore } from './token-store.ts';

const MAX_TOKENS = 20_000;
/** Passwords that one address may have waiting to be tried. */
const MAX_LOGINS = 32;
export const SHORTEST_TOKEN = 16;
export const FIRST_ID = 'first';

const stretch = promisify<string, string, number, Buffer>(scrypt);
export const newToken = () => `fp_${randomBytes(32).toString('base64url')}`;
const digest = (token: string) => `sha256:${createHash('sha256').update(token).digest('hex')}`;
const withoutHash = ({ hash: _, ...caller }: TokenRecord): Caller => caller;
const live = ({ expires }: Grant) => expires === undefined || Date.parse(expires) > Date.now();

export function firstRecord(token: string, created: string): TokenRecord {
  return { id: FIRST_ID, name: 'admin', role: 'admin', created, hash: digest(token) };
}

/** Issues, checks and revokes tokens. The first admin token is its file alone, so it works whatever the store does. */
export class Tokens {
  readonly lockout = new Lockout();
  readonly pace = new Pace();
  #first: TokenRecord | undefined;
  /** Passwords are tried one at a time, so that a burst cannot outrun the lockout. */
  #logins: Promise<unknown> = Promise.resolve();
  readonly #waiting = new Map<string, number>();

  constructor(
    private readonly store: TokenStore,
    private readonly firstFile: string,
  ) {
    if (store.holdsFirst) return;
    const read = () => (existsSync(firstFile) ? readFileSync(firstFile, 'utf8').trim() : '');
    if (read() === '') writeAtomically(firstFile, `${newToken()}\n`);
    if (read().length < SHORTEST_TOKEN)
      throw new Error(
        `${firstFile} holds fewer than ${SHORTEST_TOKEN} characters; remove it to get a new token`,
      );
    this.#first = firstRecord(read(), statSync(firstFile).mtime.toISOString());
  }

  list(): Promise<Caller[]> {
    return mapInTurns(this.#records(), withoutHash);
  }

  /** False once the token is revoked or has expired. */
  valid({ id }: Caller): boolean {
    return this.#records().some((record) => record.id === id && live(record));
  }

  /**
   * Throws a 401, or a 429 after too many. A good token passes even then: it cannot be guessed, and a
   * neighbour on the same address must not be able to lock an admin out.
   */
  authenticate(token: string | undefined, peer: string): Caller {
    if (!token) throw new ApiError(401, 'this needs a token; send "Authorization: Bearer TOKEN"');
    return this.#byToken(token) ?? this.#refuse(peer, 'the token is unknown, revoked or expired');
  }

  /** For clients that send a name and a password. A token serves as the password of any name. */
  async login(name: string, password: string, peer: string): Promise<Caller> {
    const attempt = async () => {
      this.lockout.check(peer);
      const record = this.#passwordOf(name);
      const [, salt = '', hash = ''] = record?.hash.split(':') ?? [];
      const given = await stretch(password, salt, 32);
      if (record && live(record) && timingSafeEqual(given, Buffer.from(hash, 'hex')))
        return withoutHash(record);
      return this.#refuse(peer, 'wrong name or password');
    };
    const byToken = this.#byToken(password);
    if (byToken) return byToken;
    const waiting = this.#waiting.get(peer) ?? 0;
    if (waiting >= MAX_LOGINS)
      throw new ApiError(429, `${MAX_LOGINS} logins from your address are waiting; slow down`, {
        retry_after: 1,
      });
    this.#waiting.set(peer, waiting + 1);
    try {
      return await (this.#logins = this.#logins.then(attempt, attempt));
    } finally {
      const left = this.#waiting.get(peer)! - 1;
      if (left > 0) this.#waiting.set(peer, left);
      else this.#waiting.delete(peer);
    }
  }

  /** Whether the caller logged in by password, and not by token. */
  isPassword({ id, name }: Caller): boolean {
    return this.#passwordOf(name)?.id === id;
  }

  /** The token is in the result, and nowhere else. */
  async issue(grant: Grant): Promise<Caller & { token: string }> {
    const token = newToken();
    return { ...(await this.#put(grant, digest(token))), token };
  }

  /** Replaces the password that this name had. A password serves `login` alone. */
  async setPassword(grant: Grant, password: string): Promise<Caller> {
    const salt = randomBytes(16).toString('hex');
    const hash = `scrypt:${salt}:${(await stretch(password, salt, 32)).toString('hex')}`;
    return this.#put(grant, hash, this.#passwordOf(grant.name)?.id);
  }

  async revoke(id: string): Promise<void> {
    if (!this.#records().some((record) => record.id === id))
      throw new ApiError(404, `there is no token ${id}`);
    if (id !== FIRST_ID || this.store.holdsFirst) return this.store.remove(id);
    rmSync(this.firstFile, { force: true });
    this.#first = undefined;
  }

  /** For a slice that is deleted: a later one of the same name may be someone else's. */
  async revokeOwnersOf(slice: string): Promise<void> {
    for (const record of this.store.all()) if (record.slice === slice) await this.store.remove(record.id);
  }

  #records(): readonly TokenRecord[] {
    return this.#first ? [this.#first, ...this.store.all()] : this.store.all();
  }

  #byToken(token: string): Caller | undefined {
    const hash = digest(token);
    const record = this.#records().find((each) => each.hash === hash && live(each));
    return record && withoutHash(record);
  }

  #passwordOf(name: string): TokenRecord | undefined {
    return this.store.all().find((each) => each.name === name && each.hash.startsWith('scrypt:'));
  }

  async #put(grant: Grant, hash: string, id = randomBytes(6).toString('hex')): Promise<Caller> {
    if (this.store.all().length >= MAX_TOKENS)
      throw new ApiError(409, `there are ${MAX_TOKENS} tokens already; revoke some`);
    const record = { id, ...grant, created: new Date().toISOString(), hash };
    await this.store.put(record);
    return withoutHash(record);
  }

  #refuse(peer: string, reason: string): never {
    this.lockout.check(peer);
    this.lockout.fail(peer);
    throw new ApiError(401, reason);
  }
}

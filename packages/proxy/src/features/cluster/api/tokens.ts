import { existsSync, readFileSync, rmSync } from 'node:fs';
import type { TokenRecord, TokenStore } from '../../../admin/access/token-store.ts';
import { FIRST_ID, firstRecord, newToken, SHORTEST_TOKEN } from '../../../admin/access/tokens.ts';
import type { Logger } from '../../../runtime/log.ts';
import { writeAtomically } from '../../../runtime/state/atomic-write.ts';
import { update } from '../etcd/update.ts';
import type { Membership } from '../membership.ts';
import { Keys, readJson } from '../records/keys.ts';

/** With no token, it has been revoked, and the next node to start makes another. */
interface FirstToken {
  readonly token: string;
  readonly created: string;
}

/** The tokens of a cluster. The first admin token is the same on every node, and each keeps it in `file`. */
export class EtcdTokens implements TokenStore {
  readonly holdsFirst = true;
  readonly #membership: Membership;
  readonly #records = new Map<string, TokenRecord>();
  #all: readonly TokenRecord[] | undefined;

  /** The node that founds the cluster brings the token that it has. */
  static async open(membership: Membership, file: string, log: Logger): Promise<EtcdTokens> {
    const own = existsSync(file) ? readFileSync(file, 'utf8').trim() : '';
    const revision = await update(membership.etcd, Keys.ADMIN_TOKEN, (value) => {
      if (readJson<FirstToken>(value && { value })?.token) return undefined;
      const token = !value && own.length >= SHORTEST_TOKEN ? own : newToken();
      return Buffer.from(JSON.stringify({ token, created: new Date().toISOString() }));
    });
    await membership.mirror.reaches(revision);
    return new EtcdTokens(membership, file, log);
  }

  private constructor(membership: Membership, file: string, log: Logger) {
    this.#membership = membership;
    membership.mirror.follow(Keys.TOKENS, (id, entry) => {
      const record = readJson<TokenRecord>(entry);
      this.#set(id, typeof record?.hash === 'string' ? (record as TokenRecord) : undefined);
    });
    membership.mirror.follow(Keys.ADMIN_TOKEN, (_, entry) => {
      // Only the loss of etcd's data removes the key, and the admin needs a token most then.
      if (!entry) return;
      const { token, created = '' } = readJson<FirstToken>(entry) ?? {};
      this.#set(FIRST_ID, token ? firstRecord(token, created) : undefined);
      try {
        if (token) writeAtomically(file, `${token}\n`);
        else rmSync(file, { force: true });
      } catch (error) {
        log.error({ file, cause: (error as Error).message }, "cannot write the admin's token");
      }
    });
  }

  all(): readonly TokenRecord[] {
    return (this.#all ??= [...this.#records.values()].sort((a, b) => (a.created < b.created ? -1 : 1)));
  }

  async put(record: TokenRecord): Promise<void> {
    await this.#membership.write({ key: Keys.TOKENS + record.id, value: JSON.stringify(record) });
  }

  async remove(id: string): Promise<void> {
    await this.#membership.write(
      id === FIRST_ID ? { key: Keys.ADMIN_TOKEN, value: '{}' } : { key: Keys.TOKENS + id },
    );
  }

  #set(id: string, record: TokenRecord | undefined): void {
    if (record) this.#records.set(id, record);
    else this.#records.delete(id);
    this.#all = undefined;
  }
}

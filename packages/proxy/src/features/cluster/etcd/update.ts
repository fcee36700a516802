import { setTimeout as sleep } from 'node:timers/promises';
import { Unavailable } from '../../../runtime/state/unavailable.ts';
import type { Change, Etcd } from './etcd.ts';

const ATTEMPTS = 50;

/**
 * Replaces a key's value with one made from it, unless someone else wrote in between: then `change` runs
 * again on theirs. It may return undefined to leave the key alone. Returns the revision of the result.
 */
export async function update(
  etcd: Etcd,
  key: string,
  change: (old: Buffer | undefined) => Buffer | undefined,
): Promise<number | undefined> {
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const old = await etcd.get(key).catch(unavailable('nothing was changed'));
    const value = change(old?.value);
    if (!value || old?.value.equals(value)) return old?.revision;
    const revision = await writeOnce(etcd, { key, value, expect: { [key]: old?.revision ?? 0 } });
    if (revision) return revision;
    await sleep(Math.random() * 10 * attempt);
  }
  throw new Unavailable('too many changes are being made at once; nothing was changed');
}

/** The revision of the change; undefined if its condition did not hold. */
export async function writeOnce(etcd: Etcd, change: Change): Promise<number | undefined> {
  const [revision] = await etcd
    .write([change])
    .catch(unavailable('the change may or may not have been stored, so look before you repeat it'));
  return revision;
}

function unavailable(outcome: string): (error: Error) => never {
  return (error) => {
    throw new Unavailable(`${error.message}; ${outcome}`, { cause: error });
  };
}

/** What the cluster keeps in etcd. docs/cluster.md describes each key. */
import type { Entry } from '../etcd/etcd.ts';

export const Keys = {
  SECRET: 'secret',
  POLICY: 'policy',
  ADMIN_TOKEN: 'admin-token',
  TOKENS: 'tokens/',
  NODES: 'nodes/',
  DRAINED: 'drained/',
  CONNECTIONS: 'connections/',
  OWNERS: 'owners/',
  SERVED: 'served/',
  HYBRID_OWNER: 'hybrid-owner',
  HYBRID_STATE: 'hybrid-state/',
} as const;

/** etcd refuses a request of more than 1.5 MiB. */
export const MAX_VALUE_BYTES = 1400 * 1024;

/** Undefined for a value that no node wrote. */
export function readJson<Value>(entry: Pick<Entry, 'value'> | undefined): Partial<Value> | undefined {
  try {
    const value: unknown = entry && JSON.parse(entry.value.toString());
    return value && typeof value === 'object' ? value : undefined;
  } catch {
    return undefined;
  }
}

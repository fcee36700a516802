import { UsageError } from '../../../admin/client/usage-error.ts';
import { Etcd } from '../etcd/etcd.ts';
import { Directory } from '../records/directory.ts';
import { Keys } from '../records/keys.ts';
import type { ClusterSettings } from '../settings.ts';

export interface ClusterOptions {
  /** From the flags and the config file. */
  readonly cluster: ClusterSettings | undefined;
  readonly json?: boolean;
}

/** The commands talk to etcd itself, so they work before any node has started. */
export async function withEtcd(options: ClusterOptions, work: (etcd: Etcd) => Promise<void>): Promise<void> {
  const { cluster } = options;
  if (!cluster) throw new UsageError('say where etcd is: give --etcd URL, or cluster.etcd in flowprism.yaml');
  const etcd = new Etcd(cluster.etcd);
  try {
    await work(etcd);
  } finally {
    etcd.close();
  }
}

export async function readDirectory(etcd: Etcd): Promise<Directory> {
  const directory = new Directory();
  for (const prefix of [Keys.NODES, Keys.DRAINED, Keys.HYBRID_OWNER, Keys.CONNECTIONS, Keys.OWNERS])
    for (const [key, entry] of (await etcd.list(prefix)).entries) directory.apply(key, entry);
  return directory;
}

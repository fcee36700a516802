/* A recording on disk, and the way back from it to a running proxy. */
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { EtcdCluster, NodeProcess, ProxyProcess } from '@flowprism/lab';
import { Etcd3 } from 'etcd3';
import type { Release, Scope } from '../release.ts';
import type { Conversation } from './router.ts';
import { copy, type Plan, Site, type Tables, type View } from './site.ts';

export const RECORDINGS = fileURLToPath(new URL('../recordings', import.meta.url));
export const MODES = ['alone', 'cluster'] as const;
export type Mode = (typeof MODES)[number];

/** The JSON files of a recording, by name. Those from `entries` on are in the folder of each mode. */
interface Parts {
  plan: Plan;
  /** What the release showed: with its state, after `plan.afterwards`, and with the entries alone. */
  'seen-whole': View;
  'seen-afterwards': View;
  'seen-without-journals': View;
  router: { conversation: Conversation; answers: Record<string, unknown> };
  /** What `lab up --dry-run` made of each lab file. */
  labs: Record<string, unknown>;
  entries: Record<number, Tables>;
  /** Values in base64. */
  etcd: Record<string, string>;
  access: { tokens: { token: string; me: object }[]; expired: string; revoked: string; login: string };
  /** Bodies of the admin API, by path. */
  answers: Record<string, unknown>;
}

export const recordings = () => readdirSync(RECORDINGS).map((name) => join(RECORDINGS, name));

export function part<Name extends keyof Parts>(folder: string, name: Name): Parts[Name] {
  return JSON.parse(readFileSync(join(folder, `${name}.json`), 'utf8'));
}

export async function startEtcd(scope: Scope): Promise<{ urls: string; client: Etcd3 }> {
  const etcd = new EtcdCluster();
  scope.teardown(() => etcd.stop());
  const { urls } = await etcd.start({
    members: 1,
    args: ['--heartbeat-interval=20', '--election-timeout=200'],
  });
  const client = new Etcd3({ hosts: urls });
  scope.teardown(() => client.close());
  return { urls, client };
}

/** A proxy that is not started yet: alone, or as a node of the cluster in this etcd. */
export function proxyOf(scope: Scope, { program }: Release, config: string, etcd?: string, name = 'n1') {
  // A long lease, so that a busy machine does not pass for a dead node.
  const cluster = `${config}cluster: { lease_seconds: 30 }\n`;
  const proxy = etcd
    ? new NodeProcess({ program, config: cluster, etcd, name })
    : new ProxyProcess({ program, config });
  scope.teardown(() => proxy.stop());
  return proxy;
}

/** Puts back all that the recorded release left, but for the `lost` parts of its state folder, and serves it. */
export async function reopen(
  scope: Scope,
  release: Release,
  folder: string,
  mode: Mode,
  lost: string[] = [],
) {
  const kept = join(folder, mode);
  const etcd = mode === 'cluster' ? await startEtcd(scope) : undefined;
  for (const [key, value] of Object.entries(etcd ? part(kept, 'etcd') : {}))
    await etcd.client.put(key).value(Buffer.from(value, 'base64'));
  const config = readFileSync(join(folder, 'flowprism.yaml'), 'utf8');
  const proxy = proxyOf(scope, release, config, etcd?.urls);
  if (existsSync(join(kept, 'slices'))) copy(join(kept, 'slices'), proxy.slicesDir);
  copy(join(kept, 'state'), proxy.stateDir, (path) => !lost.includes(path));
  const [site] = await Promise.all([Site.build(scope, part(folder, 'plan'), proxy), proxy.start()]);
  await site.connect(part(kept, 'entries'));
  return { site, proxy, addNode: (name: string) => proxyOf(scope, release, config, etcd.urls, name) };
}

/** What a state folder loses in the test of the entries alone. Slice ids then follow from the names. */
export const JOURNALS = ['journal', 'state.json'];

/** How a node, or a command, finds its cluster. This file loads no etcd client. */
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';
import type { JsonSchema } from '@flowprism/policy';
import { UsageError } from '../../admin/client/usage-error.ts';
import { parseAddress } from '../../runtime/config/address.ts';
import type { Address } from '../../runtime/config/address.ts';
import type { SectionReader } from '../../runtime/config/section.ts';

/** The `cluster` section of flowprism.yaml, as written. */
export interface ClusterSection {
  etcd?: string | string[];
  prefix?: string;
  tls?: { ca: string; cert?: string; key?: string };
  user?: string;
  password_file?: string;
  node?: string;
  peer?: string | number;
  advertise?: string;
  lease_seconds?: number;
  rebalance?: boolean;
}

const text: JsonSchema = { type: 'string', minLength: 1 };

const CLUSTER_SCHEMA: JsonSchema = {
  type: 'object',
  additionalProperties: false,
  properties: {
    etcd: { type: ['string', 'array'], items: text, minItems: 1, examples: ['http://10.0.0.1:2379'] },
    prefix: text,
    tls: {
      type: 'object',
      additionalProperties: false,
      properties: { ca: text, cert: text, key: text },
      required: ['ca'],
    },
    user: text,
    password_file: text,
    node: text,
    peer: { type: ['string', 'integer'], examples: ['10.0.0.1:9654'] },
    advertise: text,
    lease_seconds: { type: 'integer', minimum: 2, maximum: 300 },
    rebalance: { type: 'boolean' },
  },
};

export interface ClusterFlags {
  readonly etcd?: readonly string[];
  readonly node?: string;
  readonly peer?: Address;
}

export interface EtcdSettings {
  readonly urls: readonly string[];
  readonly prefix: string;
  readonly tls?: { readonly ca: Buffer; readonly cert?: Buffer; readonly key?: Buffer };
  readonly login?: { readonly username: string; readonly password: string };
}

export interface ClusterSettings {
  readonly etcd: EtcdSettings;
  readonly node: string;
  /** Where the other nodes connect. By default a free port beside the switch port. */
  readonly peer?: Address;
  /** The host that they dial, if not the one listened on. */
  readonly advertise?: string;
  readonly leaseSeconds: number;
  readonly rebalance: boolean;
}

export const NODE_NAMES = 'up to 63 letters, digits, dots, dashes and underscores';
export const ETCD_URLS = 'a list such as http://10.0.0.1:2379,http://10.0.0.2:2379, all http or all https';

export function parseNodeName(name: string): string | undefined {
  return /^[a-z\d][\w.-]{0,62}$/i.test(name) ? name : undefined;
}

/** Each member as `SCHEME://HOST:PORT`. The scheme defaults to http, and the port to etcd's. */
export function parseEtcdUrls(list: string): string[] | undefined {
  const urls = list.split(',').map((item) => {
    const parts = /^(?:(https?):\/\/)?(\[[\da-f:.]+\]|[\w.-]*[a-z.][\w.-]*)(?::(\d+))?\/?$/i.exec(
      item.trim(),
    );
    const address = parts && `${parts[2]}:${parts[3] ?? 2379}`;
    return address && parseAddress(address)?.port ? `${parts[1] ?? 'http'}://${address}`.toLowerCase() : '';
  });
  const schemes = new Set(urls.map((url) => url.split(':')[0]));
  return schemes.size === 1 && !schemes.has('') ? [...new Set(urls)] : undefined;
}

export const CLUSTER_CONFIG = { schema: CLUSTER_SCHEMA, read: readClusterSettings };

/** Undefined for a proxy that runs alone. */
function readClusterSettings(
  flags: ClusterFlags,
  section: ClusterSection = {},
  { check, beside }: SectionReader,
): ClusterSettings | undefined {
  const listed = check(['etcd'], section.etcd, parseEtcdUrls, ETCD_URLS);
  const node = check(['node'], section.node, parseNodeName, `a node's name; use ${NODE_NAMES}`);
  const peer = check(['peer'], section.peer, parseAddress, 'an address; write HOST:PORT');
  const urls = flags.etcd ?? listed;
  if (!urls && !section.etcd && (flags.node ?? flags.peer))
    throw new UsageError('--node and --peer are for a cluster; add --etcd URL');
  if (!urls) return undefined;

  const file = (path: string[], name: string | undefined) =>
    check(path, name, () => readIfPossible(beside(name!)), 'a file that can be read; check the path');
  const [ca, cert, key] = (['ca', 'cert', 'key'] as const).map((part) =>
    file(['tls', part], section.tls?.[part]),
  );
  const password = file(['password_file'], section.password_file)?.toString().trim();
  const needs = (path: string[], value: unknown, other: unknown, wanted: string) =>
    check(path, value, () => other || undefined, wanted);
  needs(['user'], section.user, section.password_file, 'enough to log in; add password_file');
  needs(['tls', 'cert'], section.tls?.cert, section.tls?.key, 'usable without its key; add key');
  needs(['tls', 'ca'], section.tls?.ca, urls[0]!.startsWith('https'), 'used with http; write https:// URLs');
  return {
    etcd: {
      urls,
      prefix: section.prefix ?? '/flowprism',
      tls: ca && { ca, cert, key },
      login: section.user && password !== undefined ? { username: section.user, password } : undefined,
    },
    node: flags.node ?? node ?? hostname().slice(0, 63),
    peer: flags.peer ?? peer,
    advertise: section.advertise,
    leaseSeconds: section.lease_seconds ?? 2,
    rebalance: section.rebalance ?? true,
  };
}

function readIfPossible(path: string): Buffer | undefined {
  try {
    return readFileSync(path);
  } catch {
    return undefined;
  }
}

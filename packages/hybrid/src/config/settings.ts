/** Reads the `hybrid:` section. */
import { parseIpv4 } from '@flowprism/openflow';
import type { Slice } from '@flowprism/policy';
import type { HostAddress } from '../discovery/station.ts';
import { DEFAULT_PREFIX } from '../steering/addresses.ts';
import { readLegacy } from './legacy-settings.ts';
import type { LegacyDocument, LegacySettings } from './legacy-settings.ts';
import { readPath } from './path-spec.ts';
import type { PathDocument, PathSpec } from './path-spec.ts';
import { quote, readHostIp, within } from './values.ts';
import type { Complain } from './values.ts';

export interface Prefix {
  readonly ip: number;
  readonly length: number;
}

export interface Asset extends HostAddress {
  /** Undefined allows all. */
  readonly allow?: readonly Prefix[];
  readonly deny: readonly Prefix[];
}

export interface Settings {
  readonly paths: readonly PathSpec[];
  readonly legacy: LegacySettings;
  readonly assets: readonly Asset[];
  readonly macPrefix: Buffer;
  readonly probeMs: number;
  readonly refreshMs: number;
  readonly drainMs: number;
}

export interface SettingsDocument {
  readonly paths?: readonly PathDocument[];
  readonly topology?: LegacyDocument;
  readonly assets?: readonly {
    ip: string;
    vlan?: number;
    allow?: string | string[];
    deny?: string | string[];
  }[];
  readonly mac_prefix?: string;
  readonly probe_ms?: number;
  readonly refresh_ms?: number;
  readonly drain_ms?: number;
}

/** For a slice that was compiled with the hybrid section, and so has no faults. */
export function settingsOf(slice: Slice): Settings {
  return readSettings(slice.document.hybrid ?? {}, (path, message) => {
    throw new Error(`hybrid.${path.join('.')}: ${message}`);
  });
}

export function readSettings(document: SettingsDocument, complain: Complain): Settings {
  const legacy = readLegacy(document.topology ?? {}, within(complain, 'topology'));
  const legacyNames = legacy.switches.map(({ name }) => name);
  const names = new Set<string>();
  const paths = (document.paths ?? []).map((written, i) => {
    const at = within(complain, 'paths', i);
    let path = readPath(written, at, legacyNames);
    for (let n = 2, { name } = path; written.name === undefined && names.has(path.name); n++) {
      path = { ...path, name: `${name}-${n}`, document: { ...written, name: `${name}-${n}` } };
    }
    if (names.has(path.name)) at(['name'], `another path is named ${path.name}; rename one`);
    names.add(path.name);
    return path;
  });
  const assets = (document.assets ?? []).map(({ ip, vlan = 0, allow, deny = [] }, i) => {
    const at = within(complain, 'assets', i);
    return {
      ip: readHostIp(ip, within(at, 'ip')),
      vlan,
      allow: allow === undefined ? undefined : readPrefixes(allow, within(at, 'allow')),
      deny: readPrefixes(deny, within(at, 'deny')),
    };
  });
  return {
    paths,
    legacy,
    assets,
    macPrefix: readMacPrefix(document.mac_prefix, within(complain, 'mac_prefix')),
    probeMs: document.probe_ms ?? 200,
    refreshMs: document.refresh_ms ?? 10_000,
    drainMs: document.drain_ms ?? 1000,
  };
}

function readPrefixes(written: string | string[], complain: Complain): Prefix[] {
  return [written].flat().map((text, i) => {
    const at = Array.isArray(written) ? [i] : [];
    const [, address = '', bits = '32'] = /^\s*([\d.]+)(?:\/(\d\d?))?\s*$/.exec(text) ?? [];
    const [ip, length] = [parseIpv4(address), Number(bits)];
    if (ip === undefined || length > 32)
      complain(at, `${quote(text)} is not an IPv4 address or prefix; write it as 10.0.0.0/24`);
    else if (ip % 2 ** (32 - length) !== 0)
      complain(at, `${text} has bits set beyond its length; write the network's address`);
    return { ip: ip ?? 0, length };
  });
}

function readMacPrefix(text: string | undefined, complain: Complain): Buffer {
  if (text === undefined) return Buffer.from([DEFAULT_PREFIX]);
  if (!/^[\da-f][26ae](?:[:-][\da-f]{2}){0,2}$/i.test(text)) {
    complain(
      [],
      `${quote(text)} is not one to three bytes of a locally administered unicast address; write it as 0e:f1`,
    );
  }
  return Buffer.from(text.replace(/[:-]/g, ''), 'hex');
}

import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { FaultError, parseDpid, parseRate, readSourceFile, readYaml } from '@flowprism/policy';
import type { Dpid, Fault, Path } from '@flowprism/policy';
import { parseOvsdbAddress } from '../../features/bandwidth/ovsdb.ts';
import { readClusterSettings } from '../../features/cluster/settings.ts';
import type { ClusterFlags, ClusterSettings } from '../../features/cluster/settings.ts';
import { parseAddress } from './address.ts';
import type { Address } from './address.ts';
import { DEFAULT_ADMIN, DEFAULT_CONFIG, DEFAULT_STATE } from './defaults.ts';
import { CONFIG_SCHEMA } from './schema.ts';
import type { ConfigFile, SwitchSection } from './schema.ts';
import { DEFAULT_SWITCH_SETTINGS } from '../../engine/switch-settings.ts';
import type { StrategyChoice, SwitchSettings } from '../../engine/switch-settings.ts';
import { parseFingerprint, readTls, TLS_USES } from './tls.ts';
import type { TlsMaterial, TlsUse } from './tls.ts';

/** What the command line may say. It wins over the config file. */
export interface Flags extends ClusterFlags {
  readonly slices?: string;
  readonly listen?: Address;
  readonly admin?: Address;
  readonly state?: string;
  readonly strategy?: StrategyChoice;
  readonly logLevel?: string;
  readonly config?: string;
  readonly flowvisor?: Address;
}

export interface Settings {
  readonly slices: string;
  readonly listen: Address;
  readonly admin: Address;
  readonly state: string;
  readonly logLevel: string;
  /** Where FlowVisor's JSON-RPC API listens, if anywhere. */
  readonly flowvisor?: Address;
  readonly tls: Partial<Record<TlsUse, TlsMaterial>>;
  /** Origins, besides the admin port's own, whose pages may use the API. */
  readonly origins: readonly string[];
  /** Undefined for a proxy that runs alone. */
  readonly cluster?: ClusterSettings;
  forSwitch(dpid: Dpid): SwitchSettings;
}

/** Checks a value that the schema cannot: records a fault, and returns undefined, if `parse` does not take it. */
type Check = <Value>(
  path: Path,
  raw: unknown,
  parse: (text: string) => Value | undefined,
  wanted: string,
) => Value | undefined;

/** Throws a FaultError with all that is wrong in the config file. */
export function loadSettings(flags: Flags): Settings {
  const path = flags.config ?? (existsSync(DEFAULT_CONFIG) ? DEFAULT_CONFIG : undefined);
  const document =
    path === undefined ? undefined : readYaml<ConfigFile | null>(readSourceFile(path), CONFIG_SCHEMA);
  const file = document?.value ?? {};
  const faults: Fault[] = [];
  const check: Check = (at, raw, parse, wanted) => {
    const value = raw === undefined ? undefined : parse(String(raw));
    if (raw !== undefined && value === undefined)
      faults.push(document!.fault(at, `${String(raw)} is not ${wanted}`));
    return value;
  };
  const address = (key: 'listen' | 'admin' | 'flowvisor') =>
    check([key], file[key], parseAddress, 'an address; write HOST:PORT');
  const beside = (relative: string | undefined) => relative && resolve(dirname(path!), relative);

  const sections = (file.switches ?? []).map((section, index) =>
    readSwitch(section, ['switches', index], check),
  );
  const [listen, admin, flowvisor] = [address('listen'), address('admin'), address('flowvisor')];
  const origins = (file.origins ?? []).flatMap(
    (origin, index) =>
      check(['origins', index], origin, parseOrigin, 'an origin; write https://HOST[:PORT]') ?? [],
  );
  const tls: Settings['tls'] = {};
  for (const use of TLS_USES) {
    const fault = (at: Path, message: string) => faults.push(document!.fault(['tls', use, ...at], message));
    if (file.tls?.[use]) tls[use] = readTls(file.tls[use], (name) => beside(name)!, fault);
  }
  file.switches?.forEach(({ certificate }, index) => {
    if (certificate === undefined || tls.switches) return;
    faults.push(
      document!.fault(
        ['switches', index, 'certificate'],
        'a pinned certificate needs tls.switches; add that',
      ),
    );
  });
  const cluster = readClusterSettings(flags, file.cluster, {
    check: (at, ...rest) => check(['cluster', ...at], ...rest),
    beside: (name) => beside(name)!,
  });
  if (faults.length > 0) throw new FaultError(faults);
  const base = { ...DEFAULT_SWITCH_SETTINGS, strategy: flags.strategy ?? file.strategy ?? 'auto' };
  const applying = (dpid: Dpid) =>
    ['all', dpid].flatMap((name) => sections.filter((each) => each.dpid === name));
  return {
    slices: flags.slices ?? beside(file.slices) ?? 'slices',
    listen: flags.listen ?? listen ?? { host: '127.0.0.1', port: 6653 },
    admin: flags.admin ?? admin ?? DEFAULT_ADMIN,
    state: flags.state ?? beside(file.state) ?? DEFAULT_STATE,
    logLevel: flags.logLevel ?? file.log_level ?? 'info',
    flowvisor: flags.flowvisor ?? flowvisor,
    tls,
    origins,
    cluster,
    forSwitch: (dpid) => applying(dpid).reduce<SwitchSettings>((settings, { over }) => over(settings), base),
  };
}

/** The keys of the config file whose change a running proxy cannot follow. */
export function needingRestart(running: Settings, next: Settings): string[] {
  const fixed = ({ slices, listen, admin, state, flowvisor, logLevel, cluster, tls }: Settings) => {
    const secured = [tls.admin, tls.switches, tls.flowvisor].map(Boolean);
    return Object.entries({
      slices,
      listen,
      admin,
      state,
      flowvisor,
      log_level: logLevel,
      cluster,
      tls: secured,
    });
  };
  const wanted = new Map(fixed(next));
  return fixed(running).flatMap(([key, value]) => (isDeepStrictEqual(value, wanted.get(key)) ? [] : key));
}

function parseOrigin(text: string): string | undefined {
  return /^https?:/i.test(text) && URL.canParse(text) ? new URL(text).origin : undefined;
}

function readSwitch(section: SwitchSection, at: Path, check: Check) {
  const which = (text: string) => (text.toLowerCase() === 'all' ? 'all' : parseDpid(text));
  const bits = (text: string) => {
    const rate = parseRate(text);
    return rate && 'bitsPerSecond' in rate ? rate.bitsPerSecond : undefined;
  };
  const dpid = check(
    [...at, 'switch'],
    section.switch,
    which,
    'a datapath id; write one such as 0x1, or all',
  );
  const portSpeed = check(
    [...at, 'port_speed'],
    section.port_speed,
    bits,
    'a speed; write one such as 1Gbit',
  );
  check(
    [...at, 'ovsdb'],
    section.ovsdb,
    parseOvsdbAddress,
    'an OVSDB address; write unix:PATH or tcp:HOST:PORT',
  );
  const certificate = check(
    [...at, 'certificate'],
    section.certificate,
    parseFingerprint,
    'a fingerprint; give what `openssl x509 -noout -fingerprint -sha256 -in FILE` prints',
  );
  const over = (base: SwitchSettings): SwitchSettings => ({
    strategy: section.strategy ?? base.strategy,
    table: section.table ?? base.table,
    tableFeatures: section.table_features ?? base.tableFeatures,
    abortGuard: section.abort_guard ?? base.abortGuard,
    vlanLimit: section.vlan_limit ?? base.vlanLimit,
    messagesPerSecond: section.messages_per_second ?? base.messagesPerSecond,
    costs: { ...base.costs, ...section.costs },
    expandsIngress: section.expands_ingress ?? base.expandsIngress,
    slowPath: section.slow_path ?? base.slowPath,
    foreignFlows: section.foreign_flows ?? base.foreignFlows,
    queues: new Map([...base.queues, ...Object.entries(section.queues ?? {})]),
    ovsdb: section.ovsdb ?? base.ovsdb,
    portSpeed: portSpeed ?? base.portSpeed,
    certificate: certificate ?? base.certificate,
  });
  return { dpid, over };
}

import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { FaultError, parseDpid, parseRate, readSourceFile, readYaml } from '@flowprism/policy';
import type { Dpid, Fault, Path } from '@flowprism/policy';
import { parseAddress, parseOvsdbAddress } from './address.ts';
import type { Address } from './address.ts';
import { DEFAULT_ADMIN, DEFAULT_CONFIG, DEFAULT_STATE } from './defaults.ts';
import { configSchema } from './schema.ts';
import type { ConfigFile, SwitchSection } from './schema.ts';
import { listeningKeys } from './section.ts';
import type { Check, ConfigSections, SectionReader, SectionValues } from './section.ts';
import { DEFAULT_SWITCH_SETTINGS } from '../../engine/switch-settings.ts';
import type { StrategyChoice, SwitchSettings } from '../../engine/switch-settings.ts';
import { parseFingerprint, readTls, TLS_USES } from './tls.ts';
import type { TlsMaterial } from './tls.ts';

/** What the command line may say. It wins over the config file. */
export interface Flags {
  readonly slices?: string;
  readonly listen?: Address;
  readonly admin?: Address;
  readonly state?: string;
  readonly strategy?: StrategyChoice;
  readonly logLevel?: string;
  readonly config?: string;
}

export interface Settings {
  readonly slices: string;
  readonly listen: Address;
  readonly admin: Address;
  readonly state: string;
  readonly logLevel: string;
  readonly tls: Partial<Record<string, TlsMaterial>>;
  /** Origins, besides the admin port's own, whose pages may use the API. */
  readonly origins: readonly string[];
  forSwitch(dpid: Dpid): SwitchSettings;
}

/** Throws a FaultError with all that is wrong in the config file. */
export function loadSettings<
  Given extends Flags,
  Sections extends ConfigSections<Given> = Record<never, never>,
>(flags: Given, features = {} as Sections): Settings & SectionValues<Sections> {
  const path = flags.config ?? (existsSync(DEFAULT_CONFIG) ? DEFAULT_CONFIG : undefined);
  const document =
    path === undefined
      ? undefined
      : readYaml<ConfigFile | null>(readSourceFile(path), configSchema(features));
  const file = document?.value ?? {};
  const faults: Fault[] = [];
  const check: Check = (at, raw, parse, wanted) => {
    const value = raw === undefined ? undefined : parse(String(raw));
    if (raw !== undefined && value === undefined)
      faults.push(document!.fault(at, `${String(raw)} is not ${wanted}`));
    return value;
  };
  const address = (key: 'listen' | 'admin') =>
    check([key], file[key], parseAddress, 'an address; write HOST:PORT');
  const beside = (relative: string | undefined) => relative && resolve(dirname(path!), relative);

  const sections = (file.switches ?? []).map((section, index) =>
    readSwitch(section, ['switches', index], check),
  );
  const [listen, admin] = [address('listen'), address('admin')];
  const origins = (file.origins ?? []).flatMap(
    (origin, index) =>
      check(['origins', index], origin, parseOrigin, 'an origin; write https://HOST[:PORT]') ?? [],
  );
  const tls: Settings['tls'] = {};
  for (const use of [...TLS_USES, ...listeningKeys(features)]) {
    const fault = (at: Path, message: string) => faults.push(document!.fault(['tls', use, ...at], message));
    const files = file.tls?.[use];
    if (files) tls[use] = readTls(files, (name) => beside(name)!, fault);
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
  const values = Object.entries(features).map(([key, section]) => {
    const reader: SectionReader = {
      check: (at, ...rest) => check([key, ...at], ...rest),
      beside: (name) => beside(name)!,
    };
    return [key, section.read(flags, file[key], reader)];
  });
  if (faults.length > 0) throw new FaultError(faults);
  const base = { ...DEFAULT_SWITCH_SETTINGS, strategy: flags.strategy ?? file.strategy ?? 'auto' };
  const applying = (dpid: Dpid) =>
    ['all', dpid].flatMap((name) => sections.filter((each) => each.dpid === name));
  return {
    ...(Object.fromEntries(values) as SectionValues<Sections>),
    slices: flags.slices ?? beside(file.slices) ?? 'slices',
    listen: flags.listen ?? listen ?? { host: '127.0.0.1', port: 6653 },
    admin: flags.admin ?? admin ?? DEFAULT_ADMIN,
    state: flags.state ?? beside(file.state) ?? DEFAULT_STATE,
    logLevel: flags.logLevel ?? file.log_level ?? 'info',
    tls,
    origins,
    forSwitch: (dpid) => applying(dpid).reduce<SwitchSettings>((settings, { over }) => over(settings), base),
  };
}

/** The keys of the config file whose change a running proxy cannot follow. */
export function needingRestart<Sections extends ConfigSections>(
  running: Settings & SectionValues<Sections>,
  next: Settings & SectionValues<Sections>,
  features: Sections,
): string[] {
  const fixed = (settings: typeof running) => {
    const { slices, listen, admin, state, logLevel, tls } = settings;
    return Object.entries({
      slices,
      listen,
      admin,
      state,
      log_level: logLevel,
      ...Object.fromEntries(Object.keys(features).map((key) => [key, settings[key]])),
      tls: ['admin', 'switches', ...listeningKeys(features)].map((use) => Boolean(tls[use])),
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

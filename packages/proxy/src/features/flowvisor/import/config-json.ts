import { formatIpv4 } from '@flowprism/openflow';
import { excerpt, readYaml } from '@flowprism/policy';
import type { Location, SourceFile } from '@flowprism/policy';
import { lowestLimit } from './drafts.ts';
import type { Findings } from './findings.ts';
import { ADMIN, FlowVisorModel, UNLIMITED } from './model.ts';
import { FlowVisorError, parseFvDpid, parseFvMatch } from './values.ts';
import { WILD_BITS, WILD_COUNTS } from './wildcards.ts';

type Row = Record<string, unknown>;

interface SavedSlice extends Row {
  name: string;
  controller_hostname?: string;
  controller_port?: number;
  contact_email?: string | null;
  admin_status?: boolean;
  drop_policy?: string;
  lldp_spam?: boolean;
  max_flow_rules?: number;
}

interface SavedRule extends Row {
  id?: number;
  name?: string | null;
  dpid: string;
  priority: number;
  wildcards?: number;
  slice_action: Record<string, number>[];
  queue_id?: number[];
  forced_queue?: number;
}

interface SavedSwitch extends Row {
  dpid: string;
  limits?: Record<string, { maximum_flow_mods?: number; rate_limit?: number }>;
}

interface Config extends Row {
  flowvisor?: Row[];
  Slice: SavedSlice[];
  FlowSpaceRule?: SavedRule[];
  switches?: SavedSwitch[];
  Switches?: SavedSwitch[];
}

const text = { type: 'string' };
const optionalText = { type: ['string', 'null'] };
const flag = { type: 'boolean' };
const whole = { type: 'integer', minimum: -(2 ** 31), maximum: 2 ** 31 - 1 };
const listOf = (items: object) => ({ type: 'array', items });
const row = (required: string[], properties: object, more = {}) => ({
  type: 'object',
  required,
  properties,
  ...more,
});
const anything = (keys: string[]) => Object.fromEntries(keys.map((key) => [key, {}]));

const SLICE_KEYS = {
  name: text,
  controller_hostname: text,
  controller_port: whole,
  contact_email: optionalText,
  admin_status: flag,
  drop_policy: text,
  lldp_spam: flag,
  max_flow_rules: whole,
  ...anything(['creator', 'config_name', 'flowmap_type', 'passwd_crypt', 'passwd_salt']),
};
const RULE_KEYS = {
  ...anything([...Object.keys(WILD_BITS), ...Object.keys(WILD_COUNTS)]),
  id: whole,
  name: optionalText,
  dpid: text,
  priority: whole,
  wildcards: whole,
  slice_action: listOf({ type: 'object', additionalProperties: whole }),
  queue_id: listOf(whole),
  forced_queue: whole,
};
const SWITCHES = listOf(
  row(['dpid'], {
    dpid: text,
    limits: {
      type: 'object',
      additionalProperties: row([], { maximum_flow_mods: whole, rate_limit: whole }),
    },
  }),
);
const SCHEMA = row(
  ['Slice'],
  {
    flowvisor: listOf(row([], {})),
    Slice: listOf(row(['name'], SLICE_KEYS)),
    // An unknown key may be a field, and to skip a field would widen the rule.
    FlowSpaceRule: listOf(
      row(['dpid', 'priority', 'slice_action'], RULE_KEYS, { additionalProperties: false }),
    ),
    switches: SWITCHES,
    Switches: SWITCHES,
  },
  { additionalProperties: false },
);

/** What `fvctl save-config` and `fvconfig generate` write. */
export function readConfigJson(source: SourceFile, findings: Findings): FlowVisorModel {
  // JSON is YAML, and that reader knows where each value stands.
  const document = readYaml<Config>(source, SCHEMA);
  const config = document.value;
  for (const slice of config.Slice) slice.name = slice.name.trim();
  const model = new FlowVisorModel();
  const each = <T>(
    key: string,
    rows: T[] = [],
    step: (row: T, at: Location) => void,
    order?: (row: T) => number,
  ) => {
    for (const [i, row] of [...rows.entries()].sort(([, a], [, b]) => (order ? order(a) - order(b) : 0))) {
      const at = document.locate([key, i]);
      findings.attempt(at, () => step(row, at));
    }
  };
  each('flowvisor', config.flowvisor, (settings, at) => listSettings(settings, at, findings));
  each('Slice', config.Slice, (slice, at) => addSlice(model, slice, at, findings));
  findings.throwFaults();
  if (config.Slice.some((slice) => slice.passwd_crypt)) {
    findings.warn(
      document.locate(['Slice'], 'key'),
      'passwords are not carried over; the admin API uses tokens',
    );
  }
  const order = (rule: SavedRule) => rule.id ?? 0;
  each('FlowSpaceRule', config.FlowSpaceRule, (rule, at) => addRule(model, rule, at, findings), order);
  const rates = new Map<string, number[]>();
  for (const key of ['switches', 'Switches'] as const) {
    each(key, config[key], (saved, at) => addSwitch(model, saved, rates, at, findings));
  }
  for (const [name, limits] of rates) {
    const warn = (message: string) =>
      findings.warn(model.slice(name).at!, `slice ${excerpt(name)}: ${message}`);
    model.updateSlice(name, { rateLimit: lowestLimit('rate limit', limits, warn) });
  }
  return model;
}

function listSettings(settings: Row, at: Location, findings: Findings): void {
  const { listen_port: port, default_flood_perm: flooder, ...rest } = settings;
  if (port !== undefined) {
    findings.warn(at, `listen_port is not part of a slice; run serve with --listen 0.0.0.0:${excerpt(port)}`);
  }
  warnOfFlooding(flooder, at, findings);
  const others = Object.keys(rest).filter((key) => !['version', 'db_version', 'config_name'].includes(key));
  if (others.length > 0)
    findings.warn(at, `these settings are not carried over: ${others.map(excerpt).join(', ')}`);
}

function warnOfFlooding(slice: unknown, at: Location, findings: Findings): void {
  if (!slice || slice === ADMIN) return;
  findings.warn(
    at,
    `the flood permission of ${excerpt(slice)} is not carried over; a slice floods its own ports`,
  );
}

function addSlice(model: FlowVisorModel, saved: SavedSlice, at: Location, findings: Findings): void {
  if (saved.name === ADMIN) return;
  for (const key of Object.keys(saved).filter((name) => !Object.hasOwn(SLICE_KEYS, name))) {
    findings.warn(at, `slice ${excerpt(saved.name)}: ${excerpt(key)} is not carried over`);
  }
  if (!saved.controller_hostname) {
    throw new FlowVisorError(`slice ${excerpt(saved.name)} has no controller_hostname; add one`);
  }
  model.addSlice({
    name: saved.name,
    host: saved.controller_hostname,
    port: saved.controller_port ?? 6633,
    contact: saved.contact_email ?? undefined,
    enabled: saved.admin_status,
    dropPolicy: saved.drop_policy,
    receivesLldp: saved.lldp_spam,
    flowLimit: saved.max_flow_rules,
    at,
  });
}

function addRule(model: FlowVisorModel, saved: SavedRule, at: Location, findings: Findings): void {
  const actions = saved.slice_action.flatMap(Object.entries<number>).flatMap(([name, permission]) => {
    const slice = name.trim();
    if (slice === ADMIN || model.slices.has(slice)) return [{ slice, permission }];
    findings.warn(
      at,
      `the rule names ${excerpt(slice)}, which is not among the slices; that part is left out`,
    );
    return [];
  });
  if (actions.length === 0 && saved.slice_action.length > 0) return;
  model.addRule({
    name: saved.name ?? undefined,
    dpid: parseFvDpid(saved.dpid),
    priority: saved.priority,
    match: parseFvMatch(fieldsOf(saved)),
    actions,
    queues: saved.queue_id,
    forcedQueue: saved.forced_queue,
    at,
  });
}

/** `wildcards` says which fields count, and is the only record of a prefix's length. */
function fieldsOf(saved: SavedRule): Row {
  const { wildcards } = saved;
  const fields: Row = {};
  for (const [name, shift] of [...Object.entries(WILD_BITS), ...Object.entries(WILD_COUNTS)]) {
    const isAddress = name in WILD_COUNTS;
    const wild = ((wildcards ?? 0) >> shift) & (isAddress ? 63 : 1);
    const value = saved[name];
    if (wild >= (isAddress ? 32 : 1) || value === 'any') continue;
    if (value === undefined || value === null) {
      if (wildcards === undefined) continue;
      throw new FlowVisorError(`wildcards says that the rule matches on ${name}, which it lacks; add it`);
    }
    const host = isAddress && typeof value === 'number' ? formatIpv4(value) : value;
    fields[name] = isAddress && !String(host).includes('/') ? `${excerpt(host)}/${32 - wild}` : host;
  }
  return fields;
}

function addSwitch(
  model: FlowVisorModel,
  saved: SavedSwitch,
  rates: Map<string, number[]>,
  at: Location,
  findings: Findings,
) {
  const dpid = parseFvDpid(saved.dpid);
  warnOfFlooding(saved.flood_perm, at, findings);
  for (const [name, limits] of Object.entries(saved.limits ?? {})) {
    if (!model.slices.has(name)) continue;
    const flows = { ...model.slice(name).switchFlowLimits, [dpid]: limits.maximum_flow_mods ?? UNLIMITED };
    model.updateSlice(name, { switchFlowLimits: flows });
    rates.set(name, [...(rates.get(name) ?? []), limits.rate_limit ?? UNLIMITED]);
  }
}

import { excerpt } from '@flowprism/policy';
import type { Location } from '@flowprism/policy';
import { parseControllerUrl } from './model.ts';
import type { FlowVisorModel, FvRule } from './model.ts';
import { FlowVisorError, parseFvDpid, parseFvInteger, parseFvMatch } from './values.ts';

/** By long name. A flag that was given has the empty text. */
export type Options = Partial<Record<string, string>>;

interface Call {
  readonly model: FlowVisorModel;
  readonly args: readonly string[];
  readonly options: Options;
  readonly at: Location;
  warn(message: string): void;
}

export interface FvctlCommand {
  /** The names of its arguments; the last may end in `...`. */
  readonly args: readonly string[];
  /** Each as `[LETTER,]NAME[=]`, where `=` means that it takes a value. */
  readonly options?: readonly string[];
  run(call: Call): void;
}

const SLICE_OPTIONS = ['d,drop-policy=', 'f,flowmod-limit=', 'r,rate-limit='];
const QUEUE_OPTIONS = ['q,queues=', 'f,forced-queue='];
const TOGGLES = ['tracking', 'stats-desc', 'topo-ctrl'].flatMap((name) => [
  `enable-${name}`,
  `disable-${name}`,
]);

const integer = (options: Options, name: string) =>
  optional(options[name], (text) => parseFvInteger(name, text));
const toggle = (options: Options, name: string) =>
  `enable-${name}` in options ? true : `disable-${name}` in options ? false : undefined;

const addSlice: FvctlCommand = {
  args: ['NAME', 'CONTROLLER-URL', 'CONTACT'],
  options: [...SLICE_OPTIONS, 'l,recv-lldp', 'p,password=', 'disabled'],
  run({ model, args: [name, url, contact], options, at, warn }) {
    const flags = { receivesLldp: 'recv-lldp' in options, enabled: !('disabled' in options) };
    model.addSlice({
      name: name!,
      ...parseControllerUrl(url!),
      contact,
      ...sliceOptions(options),
      ...flags,
      at,
    });
    if ('password' in options) warn('the password is not carried over; the admin API uses tokens');
  },
};
const removeSlice: FvctlCommand = { args: ['NAME'], run: ({ model, args }) => model.removeSlice(args[0]!) };
const password = (args: string[]): FvctlCommand => ({
  args,
  options: ['p,password='],
  run: ({ warn }) => warn('the password is not carried over; the admin API uses tokens'),
});

/** The commands that change something: those of FlowVisor 1.x, and in camel case those of its XML-RPC fvctl. */
export const COMMANDS: ReadonlyMap<string, FvctlCommand> = new Map(
  Object.entries({
    'add-slice': addSlice,
    'update-slice': {
      args: ['NAME'],
      options: [
        ...SLICE_OPTIONS,
        ...['n,controller-hostname=', 'p,controller-port=', 'a,admin-contact='],
        ...['enable-slice', 'disable-slice', 'enable-recv-lldp', 'disable-recv-lldp'],
      ],
      run: ({ model, args, options }) =>
        model.updateSlice(args[0]!, {
          ...sliceOptions(options),
          host: options['controller-hostname'],
          port: integer(options, 'controller-port'),
          contact: options['admin-contact'],
          enabled: toggle(options, 'slice'),
          receivesLldp: toggle(options, 'recv-lldp'),
        }),
    },
    'remove-slice': removeSlice,
    'update-slice-password': password(['NAME']),
    'update-admin-password': password([]),
    'add-flowspace': {
      args: ['NAME', 'DPID', 'PRIORITY', 'MATCH', 'SLICE=PERMISSION'],
      options: QUEUE_OPTIONS,
      run: (call) => addFlowspace(call, call.args[0], call.args.slice(1)),
    },
    'update-flowspace': {
      args: ['NAME'],
      options: [...QUEUE_OPTIONS, 'd,dpid=', 'p,priority=', 'm,match=', 's,slice-action='],
      run: ({ model, args, options, at }) =>
        model.updateRules(args[0]!, {
          ...queueOptions(options),
          dpid: optional(options.dpid, parseFvDpid),
          priority: integer(options, 'priority'),
          match: optional(options.match, (text) => parseFvMatch(fieldsOf(text))),
          actions: optional(options['slice-action'], actionsOf),
          at,
        }),
    },
    'remove-flowspace': { args: ['NAME...'], run: ({ model, args }) => model.removeRules(args) },
    'set-config': {
      args: [],
      options: ['f,flood-perm=', 'l,flowmod-limit=', 'c,flow-stats-cache=', ...TOGGLES],
      run({ model, options: { 'flowmod-limit': limit, ...others }, warn }) {
        if (limit !== undefined) limitFlows(model, limit.split(','));
        for (const name of Object.keys(others)) warn(`the setting --${name} is not carried over`);
      },
    },
    createSlice: addSlice,
    deleteSlice: removeSlice,
    changePasswd: password(['NAME']),
    addFlowSpace: {
      args: ['DPID', 'PRIORITY', 'MATCH', 'Slice:NAME=PERMISSION'],
      run: (call) => addFlowspace(call, undefined, call.args),
    },
    setMaximumFlowMods: {
      args: ['SLICE', 'DPID', 'LIMIT'],
      run: ({ model, args }) => limitFlows(model, args),
    },
    setRateLimit: {
      args: ['SLICE', 'RATE'],
      run: ({ model, args }) =>
        model.updateSlice(args[0]!, { rateLimit: parseFvInteger('the rate', args[1]) }),
    },
  } satisfies Record<string, FvctlCommand>),
);

function addFlowspace({ model, options, at }: Call, name: string | undefined, args: readonly string[]): void {
  const [dpid = '', priority, match = '', actions = ''] = args;
  const rule = {
    name,
    dpid: parseFvDpid(dpid),
    priority: parseFvInteger('the priority', priority),
    actions: actionsOf(actions),
    ...queueOptions(options),
    at,
  };
  const fields = fieldsOf(match);
  const range = /^(\d{1,4})-(\d{1,4})$/.exec(fields.dl_vlan ?? '');
  if (!range) return void model.addRule({ ...rule, match: parseFvMatch(fields) });
  // As fvctl does: one rule for each VLAN, all under one name.
  const [first, last] = [Number(range[1]), Number(range[2])];
  if (first > last || last > 4095)
    throw new FlowVisorError(`${range[0]} is not a range of VLANs; use 1 to 4095`);
  for (let vlan = first; vlan <= last; vlan++) {
    model.addRule({ ...rule, match: parseFvMatch({ ...fields, dl_vlan: vlan }) });
  }
}

function limitFlows(model: FlowVisorModel, [name = '', dpidText = '', limitText]: readonly string[]): void {
  const [dpid, limit] = [parseFvDpid(dpidText), parseFvInteger('the flow limit', limitText)];
  const switchFlowLimits = { ...model.slice(name).switchFlowLimits, [dpid]: limit };
  model.updateSlice(name, dpid === 'all' ? { flowLimit: limit } : { switchFlowLimits });
}

function sliceOptions(options: Options) {
  const [flowLimit, rateLimit] = [integer(options, 'flowmod-limit'), integer(options, 'rate-limit')];
  return { dropPolicy: options['drop-policy'], flowLimit, rateLimit };
}

function queueOptions(options: Options) {
  const queues = options.queues?.split(',').map((queue) => parseFvInteger('a queue', queue));
  return { queues, forcedQueue: integer(options, 'forced-queue') };
}

function fieldsOf(match: string): Record<string, string> {
  const inner = match.replace(/^OFMatch\[(.*)\]$/, '$1');
  if (/^(?:any|all|\[\]|)$/i.test(inner) && match !== '') return {};
  return Object.fromEntries(inner.split(',').map((item) => pairOf(item.toLowerCase(), 'FIELD=VALUE')));
}

function actionsOf(text: string): FvRule['actions'] {
  return text.split(',').map((item) => {
    const [slice, permission] = pairOf(item.replace(/^\s*Slice:/, ''), 'SLICE=PERMISSION');
    return { slice, permission: parseFvInteger('the permission', permission) };
  });
}

function pairOf(item: string, form: string): [string, string] {
  const [key, value, extra] = item.split('=').map((part) => part.trim());
  if (key && value && extra === undefined) return [key, value];
  throw new FlowVisorError(`${excerpt(item)} is not understood; write ${form}`);
}

function optional<T>(text: string | undefined, parse: (text: string) => T): T | undefined {
  return text === undefined ? undefined : parse(text);
}

import { excerpt, parseController } from '@flowprism/policy';
import type { Dpid, Location } from '@flowprism/policy';
import { FlowVisorError } from './values.ts';
import type { FvMatch } from './values.ts';

export const ADMIN = 'fvadmin';
/** The other permission bits, 1 and 8, are for delegation, which FlowVisor never checks. */
export const READ = 2;
export const WRITE = 4;
export const UNLIMITED = -1;
export const MAX_RULES = 100_000;

/** Something that did not carry over as it was. */
export interface Warning {
  readonly at?: Location | undefined;
  readonly message: string;
}

export interface FvSlice {
  readonly name: string;
  readonly host: string;
  readonly port: number;
  readonly contact: string;
  readonly enabled: boolean;
  readonly dropPolicy: string;
  readonly receivesLldp: boolean;
  /** Over all switches, and on single ones. */
  readonly flowLimit: number;
  readonly switchFlowLimits: Readonly<Record<Dpid, number>>;
  /** Messages a second. */
  readonly rateLimit: number;
  readonly at?: Location | undefined;
}

export interface FvRule {
  /** Of two rules with one priority, the lower id comes first. */
  readonly id: number;
  /** Need not be unique. */
  readonly name?: string | undefined;
  readonly dpid: Dpid | 'all';
  readonly priority: number;
  readonly match: FvMatch;
  readonly actions: readonly { readonly slice: string; readonly permission: number }[];
  readonly queues?: readonly number[] | undefined;
  readonly forcedQueue?: number | undefined;
  readonly at?: Location | undefined;
}

const SLICE_DEFAULTS = {
  contact: '',
  enabled: true,
  dropPolicy: 'exact',
  receivesLldp: false,
  flowLimit: UNLIMITED,
  switchFlowLimits: {},
  rateLimit: UNLIMITED,
};

/** In changes, a property that is undefined leaves things as they are. */
type Changes<T> = { readonly [key in keyof T]?: T[key] | undefined };

/** FlowVisor's slices and flowspace, as plain data. A change that throws a FlowVisorError changes nothing. */
export class FlowVisorModel {
  readonly slices: Map<string, FvSlice>;
  rules: FvRule[];
  private nextId: number;

  constructor(slices: Iterable<FvSlice> = [], rules: readonly FvRule[] = []) {
    this.slices = new Map(Array.from(slices, (slice) => [slice.name, slice]));
    this.rules = [...rules];
    this.nextId = rules.reduce((last, rule) => Math.max(last, rule.id), 0) + 1;
  }

  slice(name: string): FvSlice {
    const slice = this.slices.get(name);
    if (!slice) throw new FlowVisorError(`there is no slice named ${excerpt(name)}; add it first`);
    return slice;
  }

  addSlice(slice: Pick<FvSlice, 'name' | 'host' | 'port'> & Changes<FvSlice>): void {
    if (slice.name === ADMIN || this.slices.has(slice.name)) {
      throw new FlowVisorError(`there is already a slice named ${excerpt(slice.name)}; choose another name`);
    }
    this.putSlice(changed<FvSlice>({ ...SLICE_DEFAULTS, name: '', host: '', port: 0 }, slice));
  }

  updateSlice(name: string, changes: Changes<Omit<FvSlice, 'name'>>): void {
    this.putSlice(changed<FvSlice>(this.slice(name), changes));
  }

  /** Its rules go with it, except where they also name another slice. */
  removeSlice(name: string): void {
    this.slices.delete(this.slice(name).name);
    this.rules = this.rules.flatMap((rule) => {
      const actions = rule.actions.filter(({ slice }) => slice !== name);
      return actions.length === rule.actions.length ? rule : actions.length > 0 ? { ...rule, actions } : [];
    });
  }

  /** Gives the rule's id. */
  addRule(rule: Omit<FvRule, 'id'>): number {
    if (this.rules.length >= MAX_RULES) {
      throw new FlowVisorError(`there are more than ${MAX_RULES} flowspace rules; merge or remove some`);
    }
    this.checkActions(rule.actions);
    this.rules.push({ ...rule, id: this.nextId });
    return this.nextId++;
  }

  updateRules(name: string, changes: Changes<Omit<FvRule, 'id'>>): void {
    this.requireRule(name);
    this.checkActions(changes.actions ?? []);
    this.rules = this.rules.map((rule) => (rule.name === name ? changed<FvRule>(rule, changes) : rule));
  }

  removeRules(names: readonly string[]): void {
    for (const name of names) this.requireRule(name);
    this.rules = this.rules.filter(({ name }) => name === undefined || !names.includes(name));
  }

  private putSlice(slice: FvSlice): void {
    try {
      parseController(controllerOf(slice));
    } catch (error) {
      throw new FlowVisorError((error as Error).message);
    }
    this.slices.set(slice.name, slice);
  }

  private checkActions(actions: FvRule['actions']): void {
    for (const { slice, permission } of actions) {
      if (slice !== ADMIN) this.slice(slice);
      if (permission < 0 || permission > 15) {
        throw new FlowVisorError(
          `the permission ${permission} is out of range; add up 2 (read) and 4 (write)`,
        );
      }
    }
  }

  private requireRule(name: string): void {
    if (this.rules.some((rule) => rule.name === name)) return;
    throw new FlowVisorError(`there is no flowspace named ${excerpt(name)}; add it first`);
  }
}

export function permissionOf({ actions }: FvRule, slice: string): number {
  return actions.reduce((bits, action) => (action.slice === slice ? bits | action.permission : bits), 0);
}

export function controllerOf({ host, port }: Pick<FvSlice, 'host' | 'port'>, kind = 'tcp'): string {
  return `${kind}:${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/** `tcp:HOST[:PORT]`, where the port defaults to that of OpenFlow 1.0. */
export function parseControllerUrl(url: string): Pick<FvSlice, 'host' | 'port'> {
  const [, host, port = 6633] = /^tcp:([^:]+)(?::(\d+))?$/i.exec(url.trim()) ?? [];
  if (!host) throw new FlowVisorError(`${excerpt(url)} is not a controller's URL; write tcp:HOST:PORT`);
  return { host, port: Number(port) };
}

function changed<T extends object>(base: T, changes: Changes<T>): T {
  return {
    ...base,
    ...Object.fromEntries(Object.entries(changes).filter(([, value]) => value !== undefined)),
  };
}

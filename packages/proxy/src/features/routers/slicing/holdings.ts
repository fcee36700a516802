import { aclKey, encodeRouterMessage, routeKey, verdictOf } from '@flowprism/hybrid';
import type { RouteMod } from '@flowprism/hybrid';
import {
  ALL_TABLES,
  FlowCommand,
  FlowFlag,
  Group,
  NO_BUFFER,
  OF10,
  OpenFlowError,
  Port,
} from '@flowprism/openflow';
import type { FlowFilter, FlowMod, Message, Version } from '@flowprism/openflow';
import type { PortSet } from '@flowprism/policy';
import { Ledger } from './ledger.ts';
import type { Rights } from './rights.ts';

/** Routes and ACLs together, for a slice whose file sets no limit of flows. */
export const DEFAULT_QUOTA = 10_000;

export type Rule = RouteMod | FlowMod;

export interface Held {
  readonly rule: Rule;
  readonly since: number;
}

/** One checked step: a rule to install, or one to take out. */
export interface Step {
  readonly rule: Rule;
  readonly removes: boolean;
}

const keyOf = (rule: Rule) => (rule.type === 'flowMod' ? aclKey(rule) : routeKey(rule));

/** The routes and ACLs of one slice on one router, and the judge of its requests to change them. */
export class Holdings {
  private readonly ledger = new Ledger<Held>();

  get size(): number {
    return this.ledger.entries.size;
  }

  get rules(): Rule[] {
    return [...this.ledger.entries.values()].map(({ rule }) => rule);
  }

  get acls(): FlowMod[] {
    return this.rules.filter((rule) => rule.type === 'flowMod');
  }

  find(key: string): Held | undefined {
    return this.ledger.entries.get(key);
  }

  /** Throws the `OpenFlowError` that refuses it. `ports` are those on which the router takes packets. */
  planRoute(mod: RouteMod, rights: Rights, ports: PortSet): Step[] {
    if (!rights.ownsPrefix(mod.prefix, ports)) {
      throw new OpenFlowError('flowModFailed.eperm', 'the slice does not own every packet to that prefix');
    }
    if (mod.command === 'add') return [this.admit(mod, rights)];
    const held = this.find(routeKey(mod));
    return held ? [{ rule: held.rule, removes: true }] : [];
  }

  /** Modifies and deletes run on the slice's own table, so that only exact steps reach the router. */
  planAcl(mod: FlowMod, rights: Rights, version: Version): Step[] {
    const removes = mod.command === FlowCommand.DELETE || mod.command === FlowCommand.DELETE_STRICT;
    if (mod.tableId !== 0 && !(removes && mod.tableId === ALL_TABLES)) {
      throw new OpenFlowError('flowModFailed.badTableId', 'a router has one table');
    }
    if (removes) return this.selected(mod, mod).map((rule) => ({ rule, removes }));
    checkAcl(mod, rights);
    if (mod.command !== FlowCommand.ADD) {
      const chosen = this.selected(mod, { ...mod, outPort: Port.ANY, outGroup: Group.ANY });
      const reset = mod.flags & FlowFlag.RESET_COUNTS;
      const changed = chosen.map((rule) => ({
        ...rule,
        instructions: mod.instructions,
        flags: (rule.flags & ~FlowFlag.RESET_COUNTS) | reset,
      }));
      for (const rule of changed) checkAcl(rule, rights);
      // In 1.0, a modify that finds nothing adds.
      if (changed.length > 0 || version !== OF10) return changed.map((rule) => ({ rule, removes }));
    }
    const overlaps = (rule: FlowMod) => rule.priority === mod.priority && rule.match.overlaps(mod.match);
    if (mod.flags & FlowFlag.CHECK_OVERLAP && this.acls.some(overlaps)) {
      throw new OpenFlowError('flowModFailed.overlap', 'it overlaps an ACL of the same priority');
    }
    return [this.admit(mod, rights)];
  }

  /** The rules that the slice may no longer have. */
  forfeited(rights: Rights, ports: PortSet): Rule[] {
    return this.rules.filter((rule) =>
      rule.type === 'routeMod'
        ? !rights.ownsPrefix(rule.prefix, ports)
        : trespass(rule, rights) !== undefined,
    );
  }

  /** Books a step. Returns the message for the agent, and what to call with its answer. */
  book({ rule, removes }: Step, tableId: number, now: number): [Message, (succeeded: boolean) => void] {
    const settle = this.ledger.change(keyOf(rule), removes ? undefined : { rule, since: now });
    if (rule.type === 'routeMod')
      return [encodeRouterMessage({ ...rule, command: removes ? 'delete' : 'add' }), settle];
    const command = removes ? FlowCommand.DELETE_STRICT : FlowCommand.ADD;
    const flags = rule.flags & FlowFlag.RESET_COUNTS;
    return [{ ...rule, tableId, command, flags, cookieMask: 0n, bufferId: NO_BUFFER, exact: false }, settle];
  }

  private admit(rule: Rule, rights: Rights): Step {
    const quota = rights.share.slice.limits.flows ?? DEFAULT_QUOTA;
    if (this.size >= quota && !this.find(keyOf(rule))) {
      throw new OpenFlowError('flowModFailed.tableFull', `the slice may have ${quota} routes and ACLs here`);
    }
    return { rule, removes: false };
  }

  private selected(mod: FlowMod, filter: FlowFilter): FlowMod[] {
    const strict = mod.command === FlowCommand.DELETE_STRICT || mod.command === FlowCommand.MODIFY_STRICT;
    const named = strict ? this.find(aclKey(mod))?.rule : undefined;
    const candidates = strict ? (named?.type === 'flowMod' ? [named] : []) : this.acls;
    return candidates.filter((rule) => passes(filter, rule));
  }
}

export function passes(
  filter: FlowFilter,
  { match, cookie, instructions }: Pick<FlowMod, 'match' | 'cookie' | 'instructions'>,
): boolean {
  const outputs = instructions.apply?.some(
    (action) => action.type === 'output' && action.port === filter.outPort,
  );
  return (
    filter.match.covers(match) &&
    ((cookie ^ filter.cookie) & filter.cookieMask) === 0n &&
    (filter.outPort === Port.ANY || outputs === true) &&
    filter.outGroup === Group.ANY
  );
}

function checkAcl(mod: FlowMod, rights: Rights): void {
  const refusal = trespass(mod, rights);
  if (refusal) throw refusal;
}

function trespass(mod: FlowMod, rights: Rights): OpenFlowError | undefined {
  const verdict = verdictOf(mod);
  if (verdict.kind === 'goto')
    return new OpenFlowError('badInstruction.badTableId', 'a router has one table');
  if (!rights.ownsSome(mod.match))
    return new OpenFlowError('flowModFailed.eperm', 'the slice owns no packet of that match');
  if (verdict.kind === 'permit' && verdict.dscp !== undefined && !rights.mayMark(mod.match, verdict.dscp)) {
    return new OpenFlowError('badAction.eperm', 'that DSCP would move packets out of the flowspace');
  }
  return undefined;
}

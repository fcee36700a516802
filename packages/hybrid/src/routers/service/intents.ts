import { randomBytes } from 'node:crypto';
import { FlowCommand, formatInstructions } from '@flowprism/openflow';
import type { FlowIdentity, FlowMod, Message } from '@flowprism/openflow';
import { prefixKey } from '../addresses/prefix.ts';
import type { Prefix } from '../addresses/prefix.ts';
import { encodeRouterMessage } from '../protocol/encode.ts';
import type { NextHop, RouteMod } from '../protocol/messages.ts';
import { hopsKey } from '../tables/router-table.ts';
import type { Router } from '../views/network.ts';
import { inTime, refusalOf, Refused } from './refused.ts';
import type { Requests } from './requests.ts';

export type Origin = 'file' | 'api' | 'validation';

/** A route or an ACL that is wanted on a router. */
export interface Wish {
  /** Its name or datapath id. */
  readonly router: string;
  readonly rule: FlowMod | RouteMod;
  /** A route's interface, by name: its index is known only when the router is. */
  readonly interface?: string;
  /** As the user wrote it. */
  readonly given?: object;
}

export interface Intent extends Wish {
  readonly id: string;
  readonly origin: Origin;
  state: 'waiting' | 'installed' | 'refused';
  reason: string | null;
}

export interface Reachable {
  readonly router: Router;
  readonly requests: Requests;
}

/** Short enough to type. */
const newId = () => randomBytes(6).toString('hex');

export const aclKey = ({ priority, match }: FlowIdentity) => `acl ${priority} ${match.id()}`;
export const routeKey = ({ prefix }: { prefix: Prefix }) => `route ${prefixKey(prefix)}`;
const ruleKey = ({ rule }: Wish) => (rule.type === 'flowMod' ? aclKey(rule) : routeKey(rule));
/** Wishes of one key compete for one place on a router. */
export const wishKey = (wish: Wish) => `${wish.router} ${ruleKey(wish)}`;

function effect({ rule, interface: name }: Wish): string {
  return rule.type === 'flowMod'
    ? `${rule.cookie} ${formatInstructions(rule.instructions)}`
    : `${rule.distance} ${name} ${hopsKey(rule.nextHops)}`;
}

/**
 * The paper's network control service: what the slice wants on its routers, and how each wish fared.
 * Those from the API end with the router's connection; the others are installed again when it is back.
 */
export class Intents {
  private readonly all = new Map<string, Intent>();
  /** Those that went to the router over its present connection. */
  private readonly sent = new WeakSet<Intent>();

  constructor(
    private readonly reach: (router: string) => Reachable | undefined,
    private readonly refused: (intent: Intent, refusal: Refused) => void,
  ) {}

  list(origins: readonly Origin[]): Intent[] {
    return [...this.all.values()].filter((intent) => origins.includes(intent.origin));
  }

  /** Makes these the only wishes of the origin. New ones are installed before old ones go. */
  replace(origin: Origin, wishes: readonly Wish[]): void {
    const unwanted = new Map(this.list([origin]).map((intent) => [wishKey(intent), intent]));
    for (const wish of wishes) {
      const old = this.all.get(wishKey(wish));
      unwanted.delete(wishKey(wish));
      if (old && old.origin !== origin && origin === 'validation') continue;
      if (old?.origin === origin && effect(old) === effect(wish)) continue;
      const intent: Intent = { ...wish, id: newId(), origin, state: 'waiting', reason: null };
      this.all.set(wishKey(wish), intent);
      this.install(intent, old);
    }
    for (const intent of unwanted.values()) this.withdraw(intent).catch(refusalOf);
  }

  /**
   * The parts of one request, all or none. Those outside the flowspace are left out, as long as one is
   * inside. Resolves when the router has confirmed them; rejects with `Refused`.
   */
  add(parts: readonly Wish[]): Promise<Intent[]> {
    return inTime(this.addAll(parts));
  }

  private async addAll(parts: readonly Wish[]): Promise<Intent[]> {
    const results = await Promise.allSettled(parts.map((part) => this.addOne(part)));
    const added = results.flatMap((result) => (result.status === 'fulfilled' ? result.value : []));
    const refusals = results.flatMap((result) =>
      result.status === 'rejected' ? refusalOf(result.reason) : [],
    );
    const fatal =
      refusals.find(({ kind }) => kind !== 'forbidden') ?? (added.length === 0 ? refusals[0] : undefined);
    if (!fatal) return added;
    await Promise.allSettled(added.map((intent) => this.withdraw(intent)));
    throw fatal;
  }

  private async addOne(given: Wish): Promise<Intent> {
    const target = this.reach(given.router);
    if (!target) throw new Refused('missing', `no router ${given.router} is connected to this slice`);
    const wish = { ...given, router: target.router.name };
    const rival = this.on(target.router).find(
      (other) => other.origin !== 'api' && ruleKey(other) === ruleKey(wish),
    );
    if (rival) {
      throw new Refused(
        'conflict',
        `${rival.origin === 'file' ? 'the slice file' : 'source validation'} sets that one`,
      );
    }
    await this.send(wish, target);
    const intent: Intent = { ...wish, id: newId(), origin: 'api', state: 'installed', reason: null };
    this.all.set(wishKey(wish), intent);
    this.sent.add(intent);
    return intent;
  }

  async remove(id: string): Promise<void> {
    const intent = this.list(['file', 'api']).find((candidate) => candidate.id === id);
    if (!intent) throw new Refused('missing', `there is no rule ${id}`);
    if (intent.origin === 'file')
      throw new Refused('conflict', 'the slice file sets that one: remove it there');
    await inTime(this.withdraw(intent)).catch((error) => Promise.reject(refusalOf(error)));
  }

  /** Call when a router comes, and when its interfaces or the slice's share of it change. */
  retry(router: Router): void {
    for (const intent of this.on(router))
      if (intent.reason !== null || !this.sent.has(intent)) this.install(intent);
  }

  routerGone(router: Router): void {
    for (const intent of this.on(router)) {
      this.sent.delete(intent);
      if (intent.origin === 'api') this.all.delete(wishKey(intent));
      else Object.assign(intent, { state: 'waiting', reason: null });
    }
  }

  /** The proxy took it back. `key` is an `aclKey` or a `routeKey`. */
  taken(router: Router, key: string): void {
    for (const name of [router.name, router.dpid]) {
      const intent = this.all.get(`${name} ${key}`);
      if (intent?.state !== 'installed') continue;
      if (intent.origin === 'api') this.all.delete(wishKey(intent));
      this.fail(
        intent,
        new Refused('forbidden', "it was withdrawn: the slice's flowspace no longer allows it"),
      );
    }
  }

  private on({ name, dpid }: Router): Intent[] {
    return [...this.all.values()].filter(({ router }) => router === name || router === dpid);
  }

  private install(intent: Intent, predecessor?: Intent): void {
    const target = this.reach(intent.router);
    if (!target) return;
    this.sent.add(intent);
    const known = intent.reason;
    Object.assign(intent, { state: 'waiting', reason: null });
    this.send(intent, target).then(
      () => (intent.state = 'installed'),
      (error) => {
        if (this.reach(intent.router) !== target || this.all.get(wishKey(intent)) !== intent) return;
        this.fail(intent, refusalOf(error), known);
        // What it was to replace is no longer wanted either.
        if (predecessor) target.requests.ask(removal(predecessor)).catch(refusalOf);
      },
    );
  }

  private fail(intent: Intent, refusal: Refused, known: string | null = null): void {
    Object.assign(intent, { state: 'refused', reason: refusal.message });
    if (refusal.message !== known) this.refused(intent, refusal);
  }

  private async send({ rule, interface: name }: Wish, { router, requests }: Reachable): Promise<void> {
    if (rule.type === 'flowMod') return void (await requests.ask(rule));
    let nextHops: readonly NextHop[] = rule.nextHops;
    if (name !== undefined) {
      const link = [...router.table.interfaces.values()].find((candidate) => candidate.name === name);
      if (!link) throw new Refused('invalid', `${router.name} has no interface ${name}`);
      nextHops = nextHops.map((hop) => ({ ...hop, port: link.port }));
    }
    await requests.ask(encodeRouterMessage({ ...rule, nextHops }));
  }

  private async withdraw(intent: Intent): Promise<void> {
    this.all.delete(wishKey(intent));
    if (intent.state !== 'refused') await this.reach(intent.router)?.requests.ask(removal(intent));
  }
}

function removal({ rule }: Wish): Message {
  return rule.type === 'flowMod'
    ? { ...rule, command: FlowCommand.DELETE_STRICT }
    : encodeRouterMessage({ ...rule, command: 'delete', nextHops: [] });
}

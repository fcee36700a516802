import { decodeRequest, DEFAULT_BATCHING, encodeRouterMessage, Feed, selects } from '@flowprism/hybrid';
import type { Change, Flow, Sample, Selector, Subscribe, RouterTable } from '@flowprism/hybrid';
import { ALL_TABLES, FlowFlag, OpenFlowError, RemovedReason } from '@flowprism/openflow';
import type {
  FlowStats,
  Message,
  PacketKey,
  StatsReplyBody,
  StatsRequest,
  Version,
} from '@flowprism/openflow';
import type { PortSet } from '@flowprism/policy';
import { Holdings, passes } from './holdings.ts';
import type { Rule, Step } from './holdings.ts';
import type { Rights } from './rights.ts';

/** A connection of a slice to a router. */
export interface RouterGuest {
  readonly version: Version;
  /** A statistics reply comes whole, however long. */
  send(message: Message): void;
  congested(): boolean;
  refuse(error: OpenFlowError, request: Buffer, by: 'proxy' | 'switch'): void;
}

interface Request {
  readonly guest: RouterGuest;
  readonly message: Message;
  readonly bytes: Buffer;
}

/** The agent works in order: a slice with this many changes under way waits, so that others need not. */
const WINDOW = 256;
const MAX_WAITING = 20_000;
/** The agent has batched once already. */
const AT_ONCE = { ...DEFAULT_BATCHING, idleMs: 0, maxDelayMs: 0 };

export type Answer = (refusal: OpenFlowError | undefined, entries: FlowStats[]) => void;

/** What a slice uses of the router that all slices share. */
export interface SharedRouter {
  readonly table: RouterTable;
  readonly livePorts: PortSet;
  ask(message: Message, answer: Answer): void;
  resubscribe(): void;
  tableOf(slice: string): number;
  admitAcls(slice: string): void;
  asWritten(entries: readonly FlowStats[], rights: Rights): FlowStats[];
}

/** One slice's virtual router. */
export class RouterSlice {
  readonly holdings = new Holdings();
  /** The guests that speak the extension. Only they are sent its messages. */
  private readonly followers = new Map<RouterGuest, { feed: Feed; selectors: readonly Selector[] }>();
  private readonly guests = new Set<RouterGuest>();
  private readonly waiting = new Set<Request>();
  private underWay = 0;
  private working = false;

  constructor(
    private readonly router: SharedRouter,
    public rights: Rights,
  ) {}

  get selectors(): Selector[] {
    return [...this.followers.values()].flatMap(({ selectors }) => selectors);
  }

  join(guest: RouterGuest): void {
    this.guests.add(guest);
  }

  leave(guest: RouterGuest): void {
    this.guests.delete(guest);
    this.followers.get(guest)?.feed.close();
    if (this.followers.delete(guest)) this.router.resubscribe();
  }

  /** Takes experimenter messages, flow-mods, barriers and requests for flow statistics. Keeps `bytes`. */
  receive(guest: RouterGuest, message: Message, bytes: Buffer): void {
    const request = { guest, message, bytes };
    if (this.waiting.size >= MAX_WAITING) {
      return this.refuse(request, new OpenFlowError('flowModFailed.tableFull', 'too many requests wait'));
    }
    this.waiting.add(request);
    this.work();
  }

  changed(change: Change): void {
    for (const { feed } of this.followers.values()) feed.changed(change);
  }

  sampled(sample: Sample, key: PacketKey, flow: Flow): void {
    for (const { feed, selectors } of this.followers.values()) {
      if (selectors.some((selector) => selects(selector, flow)) && this.rights.seesSample(key))
        feed.sampled(sample);
    }
  }

  reload(rights: Rights): void {
    const sameSight = rights.seesEverything && this.rights.seesEverything;
    this.rights = rights;
    if (!sameSight) for (const { feed } of this.followers.values()) feed.resend();
  }

  /** Takes rules off the router unasked, and tells the guests. */
  withdraw(rules: readonly Rule[]): void {
    for (const rule of rules) {
      this.carryOut({ rule, removes: true }, () => {});
      this.announce(rule, true);
    }
  }

  purge(): void {
    for (const request of this.waiting) if (!this.guests.has(request.guest)) this.waiting.delete(request);
    this.withdraw(this.holdings.rules);
  }

  close(): void {
    this.waiting.clear();
    for (const guest of this.guests) this.leave(guest);
  }

  /** Requests are judged when their turn comes, so by the policy that holds then. */
  private work(): void {
    if (this.working) return;
    this.working = true;
    for (const request of this.waiting) {
      // A barrier or a question waits for all before it.
      const ordered = request.message.type === 'barrierRequest' || request.message.type === 'statsRequest';
      if (this.underWay >= (ordered ? 1 : WINDOW)) break;
      this.waiting.delete(request);
      try {
        this.perform(request);
      } catch (error) {
        if (!(error instanceof OpenFlowError)) throw error;
        this.refuse(request, error);
      }
    }
    this.working = false;
  }

  private perform(request: Request): void {
    const { guest, message } = request;
    const { holdings, rights, router } = this;
    switch (message.type) {
      case 'barrierRequest':
        return this.answer(guest, { type: 'barrierReply', xid: message.xid });
      case 'statsRequest':
        return this.statistics(request, message);
      case 'flowMod': {
        const steps = holdings.planAcl(message, rights, guest.version);
        if (steps.some((step) => !step.removes)) router.admitAcls(rights.name);
        return this.commit(request, steps);
      }
      case 'experimenter': {
        const extension = decodeRequest(message);
        if (extension.type === 'subscribe') return this.subscribe(guest, extension);
        this.follower(guest);
        return this.commit(request, holdings.planRoute(extension, rights, router.livePorts));
      }
      default:
        throw new OpenFlowError('badRequest.badType', `a router takes no ${message.type}`);
    }
  }

  private follower(guest: RouterGuest) {
    if (this.guests.has(guest) && !this.followers.has(guest)) {
      const feed = new Feed(this.router.table, guest, AT_ONCE, (change) => this.rights.sees(change));
      this.followers.set(guest, { feed, selectors: [] });
    }
    return this.followers.get(guest);
  }

  private subscribe(guest: RouterGuest, { routes, resend, selectors }: Subscribe): void {
    const follower = this.follower(guest);
    if (!follower) return;
    follower.selectors = selectors;
    follower.feed.follow(routes, resend);
    this.router.resubscribe();
  }

  private commit(request: Request, steps: readonly Step[]): void {
    const { guest, message } = request;
    let left = steps.length;
    let refusal: OpenFlowError | undefined;
    const finish = () => {
      if (refusal) this.refuse(request, refusal, 'switch');
      else if (this.followers.has(guest)) guest.send(encodeRouterMessage({ type: 'done' }, message.xid));
    };
    if (left === 0) finish();
    for (const step of steps) {
      this.carryOut(step, (error) => {
        refusal ??= error;
        if (!error && step.removes) this.announce(step.rule, false);
        if (--left === 0) finish();
      });
    }
  }

  private carryOut(step: Step, then: (refusal?: OpenFlowError) => void): void {
    const [message, settle] = this.holdings.book(
      step,
      this.router.tableOf(this.rights.name),
      performance.now(),
    );
    this.ask(message, (refusal) => {
      settle(!refusal);
      then(refusal);
    });
  }

  private ask(
    message: Message,
    then: (refusal: OpenFlowError | undefined, entries: FlowStats[]) => void,
  ): void {
    this.underWay++;
    this.router.ask(message, (refusal, entries) => {
      this.underWay--;
      then(refusal, entries);
      this.work();
    });
  }

  private statistics(request: Request, question: StatsRequest): void {
    const { xid, body: filter } = question;
    if (filter.kind !== 'flow' && filter.kind !== 'aggregate')
      throw new OpenFlowError('badRequest.badMultipart', filter.kind);
    if (filter.tableId !== 0 && filter.tableId !== ALL_TABLES)
      throw new OpenFlowError('badRequest.badTableId', 'one table');
    const tableId = this.rights.share.reads ? ALL_TABLES : this.router.tableOf(this.rights.name);
    this.ask({ ...question, more: false, body: { ...filter, kind: 'flow', tableId } }, (refusal, all) => {
      if (refusal) return this.refuse(request, refusal, 'switch');
      const entries = this.router.asWritten(all, this.rights).filter((entry) => passes(filter, entry));
      const total = (count: 'packets' | 'bytes') => entries.reduce((sum, entry) => sum + entry[count], 0n);
      const body: StatsReplyBody =
        filter.kind === 'flow'
          ? { kind: 'flow', entries }
          : { kind: 'aggregate', flows: entries.length, packets: total('packets'), bytes: total('bytes') };
      this.answer(request.guest, { type: 'statsReply', xid, more: false, body });
    });
  }

  private announce(rule: Rule, unasked: boolean): void {
    for (const guest of this.guests) {
      const tells = unasked && this.followers.has(guest);
      if (rule.type === 'routeMod') {
        if (tells) guest.send(encodeRouterMessage({ type: 'routeRemoved', prefix: rule.prefix }));
      } else if (tells || rule.flags & FlowFlag.SEND_FLOW_REM) {
        const unknown = { durationSec: 0, durationNsec: 0, packets: 0n, bytes: 0n };
        guest.send({ ...rule, ...unknown, type: 'flowRemoved', xid: 0, reason: RemovedReason.DELETE });
      }
    }
  }

  private refuse({ guest, bytes }: Request, error: OpenFlowError, by: 'proxy' | 'switch' = 'proxy'): void {
    if (this.guests.has(guest)) guest.refuse(error, bytes, by);
  }

  private answer(guest: RouterGuest, message: Message): void {
    if (this.guests.has(guest)) guest.send(message);
  }
}

import {
  aclKey,
  decodeRouterMessage,
  encodeRouterMessage,
  flowOf,
  sampleKey,
  MAX_SELECTORS,
  selects,
} from '@flowprism/hybrid';
import type {
  Change,
  RouterConnection,
  RouterService,
  RouterTable,
  Sample,
  Selector,
  Subscribe,
} from '@flowprism/hybrid';
import { OpenFlowError } from '@flowprism/openflow';
import type { Experimenter, FlowStats, Message } from '@flowprism/openflow';
import { PortSet } from '@flowprism/policy';
import type { Dpid, Ownership } from '@flowprism/policy';
import { FIRST_SLICE_TABLE, Gate, LAST_SLICE_TABLE } from './gate.ts';
import { Rights } from './rights.ts';
import { RouterSlice } from './router-slice.ts';
import type { Answer, SharedRouter } from './router-slice.ts';

/** The xids of the one lane that no slice id names. */
const FIRST_XID = 0xfff00000;
const XIDS = 2 ** 20;

/**
 * One router, shared among slices. The operator's view holds the proxy's only copy of its table, from
 * which every guest is fed. It touches no socket.
 */
export class SlicedRouter implements SharedRouter {
  readonly slices = new Map<string, RouterSlice>();
  readonly counts = { statusMessages: 0, statusBytes: 0, samples: 0 };
  /** The ports on which packets can arrive. Until they are known, any may. */
  livePorts = PortSet.ALL;
  private readonly operator: RouterConnection;
  private operatorSelectors: readonly Selector[] = [];
  private subscription: Buffer | undefined;
  private readonly gate = new Gate();
  /** The slices that have had an ACL, and the table of each on the router. */
  private readonly tables = new Map<string, number>();
  private readonly open = new Map<number, { answer: Answer; entries: FlowStats[] }>();
  private asked = 0;
  private portsChanged = false;
  private closed = false;

  constructor(
    readonly dpid: Dpid,
    private ownership: Ownership,
    private readonly agent: { send(message: Message): void },
    operator: RouterService,
  ) {
    // The operator's view only watches: a subscription is all that it sends.
    const subscribe = (message: Message) => {
      this.operatorSelectors = (decodeRouterMessage(message as Experimenter) as Subscribe).selectors;
      this.resubscribe();
      return 0;
    };
    this.operator = operator.attach(dpid, subscribe, (change) => this.changed(change));
    this.reload(ownership);
  }

  get table(): RouterTable {
    return this.operator.table;
  }

  /** A message of the agent. Throws `Malformed`, after which the connection must end. */
  receive(message: Message): void {
    if (message.type === 'error')
      return this.settle(message.xid, new OpenFlowError(message.kind, 'the router refused it'));
    if (message.type === 'statsReply' && message.body.kind === 'flow') {
      this.open.get(message.xid)?.entries.push(...message.body.entries);
      if (!message.more) this.settle(message.xid);
    }
    if (message.type !== 'experimenter') return;
    const extension = decodeRouterMessage(message);
    if (extension?.type === 'done') this.settle(message.xid);
    if (extension?.type === 'samples') for (const sample of extension.samples) this.sampled(sample);
    if (extension?.type !== 'status') return;
    this.counts.statusMessages++;
    this.counts.statusBytes += 16 + message.data.length;
    this.operator.take(extension, message.xid);
    if (this.portsChanged && this.table.synced) this.followPorts();
  }

  reload(ownership: Ownership): void {
    this.ownership = ownership;
    for (const [name, slice] of this.slices) {
      if (ownership.shares.has(name)) continue;
      slice.close();
      slice.purge();
      this.slices.delete(name);
      this.tables.delete(name);
    }
    for (const [name, share] of ownership.shares) {
      const rights = new Rights(ownership, share, this.dpid);
      const slice = this.slices.get(name);
      if (slice) slice.reload(rights);
      else this.slices.set(name, new RouterSlice(this, rights));
    }
    this.confine();
  }

  /** The agent withdraws everything itself. */
  close(): void {
    this.closed = true;
    this.open.clear();
    for (const slice of this.slices.values()) slice.close();
    this.operator.close();
  }

  /** Each request gets an xid of the proxy's, so that no slice can answer for or evict another's. */
  ask(message: Message, answer: Answer): void {
    const xid = FIRST_XID + (this.asked++ % XIDS);
    this.open.set(xid, { answer, entries: [] });
    this.agent.send({ ...message, xid });
  }

  /** The agent samples for the union of all subscriptions. */
  resubscribe(): void {
    const all = [...this.operatorSelectors, ...[...this.slices.values()].flatMap((slice) => slice.selectors)];
    const selectors = all.length > MAX_SELECTORS ? [{}] : all;
    const message = encodeRouterMessage({ type: 'subscribe', routes: true, resend: false, selectors });
    if (this.closed || this.subscription?.equals(message.data)) return;
    this.subscription = message.data;
    this.agent.send(message);
  }

  /** For a slice that never had an ACL: a table whose entries `asWritten` gives to nobody. */
  tableOf(slice: string): number {
    return this.tables.get(slice) ?? 0;
  }

  /** Gives the slice a table, and leads its packets there. Throws the `OpenFlowError` that refuses it. */
  admitAcls(name: string): void {
    if (this.tables.has(name)) return;
    const used = new Set(this.tables.values());
    let table = FIRST_SLICE_TABLE;
    while (used.has(table)) table++;
    this.tables.set(name, table);
    if (table <= LAST_SLICE_TABLE && this.writeGate()) return;
    this.tables.delete(name);
    throw new OpenFlowError('flowModFailed.tableFull', 'the router cannot hold the ownership list');
  }

  /** The router's entries that `rights` may see, as their slices wrote them. */
  asWritten(entries: readonly FlowStats[], rights: Rights): FlowStats[] {
    const owners = new Map([...this.tables].map(([name, table]) => [table, name]));
    const now = performance.now();
    return entries.flatMap(({ packets, bytes, ...entry }) => {
      const owner = owners.get(entry.tableId) ?? '';
      const held = this.slices.get(owner)?.holdings.find(aclKey(entry));
      if (held?.rule.type !== 'flowMod' || !rights.mayWatchAcl(owner, entry.match)) return [];
      const age = Math.floor(now - held.since);
      return {
        ...held.rule,
        packets,
        bytes,
        durationSec: Math.floor(age / 1000),
        durationNsec: (age % 1000) * 1e6,
      };
    });
  }

  private settle(xid: number, refusal?: OpenFlowError): void {
    const open = this.open.get(xid);
    this.open.delete(xid);
    open?.answer(refusal, open.entries);
  }

  private changed(change: Change): void {
    if (change.kind === 'interface' || change.kind === 'interfaceGone') this.portsChanged = true;
    for (const slice of this.slices.values()) slice.changed(change);
  }

  private sampled(sample: Sample): void {
    this.counts.samples++;
    const key = sampleKey(sample);
    const flow = flowOf(key);
    if (!flow) return;
    if (this.operatorSelectors.some((selector) => selects(selector, flow))) {
      this.operator.take({ type: 'samples', samples: [sample] }, 0);
    }
    for (const slice of this.slices.values()) slice.sampled(sample, key, flow);
  }

  private followPorts(): void {
    this.portsChanged = false;
    const live = [...this.table.interfaces.values()].filter((link) => link.up && !link.loopback);
    this.livePorts = live.length > 0 ? PortSet.of(live.map((link) => link.port)) : PortSet.ALL;
    this.confine();
  }

  /** Brings the router into line with the policy. */
  private confine(): void {
    for (const slice of this.slices.values())
      slice.withdraw(slice.holdings.forfeited(slice.rights, this.livePorts));
    if (!this.writeGate()) this.shutGate();
  }

  private writeGate(): boolean {
    const ports = [...this.table.interfaces.values()]
      .filter((link) => !link.loopback)
      .map((link) => link.port);
    const mods = this.gate.update(this.ownership, this.tables, ports);
    for (const mod of mods ?? []) this.ask(mod, (refusal) => refusal && this.shutGate());
    return mods !== undefined;
  }

  /** An ACL behind an incomplete list could meet another slice's packets: then there are none. */
  private shutGate(): void {
    if (this.tables.size === 0) return;
    for (const slice of this.slices.values()) slice.withdraw(slice.holdings.acls);
    this.tables.clear();
    this.writeGate();
  }
}

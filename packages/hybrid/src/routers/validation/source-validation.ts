import { FlowFlag, flowMod } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import { prefixKey, prefixMatch } from '../addresses/prefix.ts';
import { instructionsOf } from '../protocol/acl.ts';
import type { Intents, Wish } from '../service/intents.ts';
import type { Refused } from '../service/refused.ts';
import { interfaceName } from '../views/network.ts';
import type { Network, Router } from '../views/network.ts';
import { filtersFor, lawfulArrivals, ViewTooLarge } from './filters.ts';
import type { Arrival, Filter } from './filters.ts';

export interface ValidationSettings {
  /** `report` counts spoofed packets and lets them pass. */
  readonly mode: 'drop' | 'report';
  /** Interfaces that are not filtered, as ROUTER:INTERFACE. */
  readonly trusted?: readonly string[];
  /** How long a source stays permitted on a way that the routes no longer take. */
  readonly grace_ms?: number;
}

export type ValidationReport = Awaited<ReturnType<SourceValidation['report']>>;

const DEFAULT_GRACE_MS = 1000;
const Cookie = { LAWFUL: 0x5a5601n, SPOOFED: 0x5a5602n } as const;

/** Keeps the filters on the routers in step with the route view. */
export class SourceValidation {
  private settings: ValidationSettings | undefined;
  private fault: string | null = null;
  /** Routers learn of a change at different times, so a permit outlives its route by the grace period. */
  private held = new Map<string, Arrival & { until: number }>();
  /** The routers that could not take all their filters, and why. */
  private readonly failed = new Map<Router, string>();
  private timer: NodeJS.Timeout | undefined;
  private timerAt = Infinity;
  private notBefore = 0;

  constructor(
    private readonly network: Network,
    private readonly intents: Intents,
  ) {}

  configure(settings: ValidationSettings | undefined): void {
    if (!settings && !this.settings) return;
    this.settings = settings;
    this.failed.clear();
    clearTimeout(this.timer);
    this.update();
  }

  /** A drop whose permit is missing would stop true traffic for good, so that router gets no filters at all. */
  refused(name: string, { kind, message }: Refused): void {
    const router = this.network.find(name);
    // A filter outside the flowspace would meet no packet.
    if (!router || kind === 'forbidden') return;
    this.failed.set(router, `${name} has no filters: ${message}`);
    this.viewChanged();
  }

  viewChanged(): void {
    if (this.settings) this.schedule(this.notBefore);
  }

  close(): void {
    clearTimeout(this.timer);
    this.timerAt = -Infinity;
  }

  /** `rules` gives a router's ACLs with their counters. */
  async report(rules: (router: Router) => Promise<readonly FlowStats[]>) {
    const routers = this.settings ? this.network.routers : [];
    const counted = await Promise.all(routers.map(async (router) => spoofedAt(router, await rules(router))));
    const states = this.intents.list(['validation']).map((intent) => intent.state);
    return {
      mode: this.settings?.mode ?? 'off',
      fault: this.fault,
      filters: states.filter((state) => state === 'installed').length,
      waiting: states.filter((state) => state === 'waiting').length,
      refused: states.filter((state) => state === 'refused').length,
      spoofed: counted.flat(),
    };
  }

  private schedule(at: number): void {
    if (at >= this.timerAt) return;
    clearTimeout(this.timer);
    this.timerAt = at;
    this.timer = setTimeout(() => this.update(), Math.max(0, at - performance.now()));
  }

  private update(): void {
    const now = performance.now();
    this.timerAt = Infinity;
    for (const router of this.failed.keys())
      if (this.network.find(router.name) !== router) this.failed.delete(router);
    this.fault = [...this.failed.values()].join('; ') || null;
    let wishes: Wish[] = [];
    try {
      if (this.settings) wishes = this.derive(this.settings, now);
      else this.held.clear();
    } catch (error) {
      if (!(error instanceof ViewTooLarge)) throw error;
      // Stale filters would drop true traffic, so none is the safer state.
      this.fault = `no filters are installed: ${error.message}`;
    }
    this.intents.replace('validation', wishes);
    // However fast routes change, this takes at most a fifth of the process's time.
    this.notBefore = now + 5 * (performance.now() - now);
  }

  private derive(
    { mode, trusted = [], grace_ms = DEFAULT_GRACE_MS }: ValidationSettings,
    now: number,
  ): Wish[] {
    const lawful = lawfulArrivals(this.network);
    for (const [key, arrival] of this.held) {
      arrival.until = Math.min(arrival.until, now + grace_ms);
      if (lawful.has(key) || arrival.until <= now) this.held.delete(key);
      else this.schedule(arrival.until + 1);
    }
    for (const [key, arrival] of lawful) this.held.set(key, { ...arrival, until: Infinity });
    const sources = [
      ...new Map([...this.held.values()].map(({ source }) => [prefixKey(source), source])).values(),
    ];
    const filters = this.network.routers
      .filter((router) => !this.failed.has(router))
      .flatMap((router) =>
        [...router.table.interfaces.values()]
          .filter((link) => !link.loopback && !trusted.includes(`${router.name}:${link.name}`))
          .flatMap((link) => filtersFor(router, link.port, sources, this.held)),
      );
    // Permits go first, so that no router has the drop without its exceptions.
    return filters.sort((a, b) => +b.permit - +a.permit).map((filter) => wishFor(filter, mode));
  }
}

function wishFor({ router, port, source, permit }: Filter, mode: ValidationSettings['mode']): Wish {
  const rule = flowMod({
    priority: 1 + source.length,
    match: prefixMatch(source, 'src').with('in_port', port),
    cookie: permit ? Cookie.LAWFUL : Cookie.SPOOFED,
    // A permit that turns into a drop must not hand over its count.
    flags: FlowFlag.RESET_COUNTS,
    instructions: instructionsOf({ kind: permit || mode === 'report' ? 'permit' : 'drop' }),
  });
  return { router: router.name, rule };
}

function spoofedAt(router: Router, rules: readonly FlowStats[]) {
  const byPort = new Map<number, { router: string; interface: string; packets: number; bytes: number }>();
  for (const { cookie, match, packets, bytes } of rules) {
    const port = match.exact('in_port');
    if (cookie !== Cookie.SPOOFED || port === undefined || packets === 0n) continue;
    const row = byPort.get(port) ?? {
      router: router.name,
      interface: interfaceName(router, port),
      packets: 0,
      bytes: 0,
    };
    byPort.set(port, { ...row, packets: row.packets + Number(packets), bytes: row.bytes + Number(bytes) });
  }
  return [...byPort.values()];
}

/** Merges what the slice file declares about legacy switches with what they report over SNMP. */
import type { LegacySettings } from '../config/legacy-settings.ts';
import type { Logger } from '../network.ts';
import { mapOf, readBridge } from './bridge-mib.ts';
import type { BridgeReport } from './bridge-mib.ts';
import { hostKey } from './hosts.ts';
import type { Host } from './hosts.ts';
import type { LegacyMap } from './topology.ts';

const POLL_MS = 30_000;
/** After a BPDU has changed. The tree takes a while to settle, so this comes again with the next change. */
const POLL_SOON_MS = 1000;

export class LegacyKnowledge {
  map: LegacyMap = { names: new Map(), links: [], attachments: new Map() };
  private settings: LegacySettings = { switches: [], links: [], attachments: new Map(), hosts: [] };
  private declaredHosts = new Map<number, LegacySettings['hosts'][number]>();
  private reportedHosts = new Map<number, string>();
  private readonly reports = new Map<string, BridgeReport>();
  private readonly failures = new Map<string, string>();
  private readonly stop = new AbortController();
  private timer?: NodeJS.Timeout;
  private pollAt = Infinity;
  private polling = false;

  constructor(
    private readonly log: Logger,
    private readonly onChange: () => void,
  ) {}

  get problems(): string[] {
    return [...this.failures.values()];
  }

  configure(settings: LegacySettings): void {
    this.settings = settings;
    this.declaredHosts = new Map(settings.hosts.map((host) => [hostKey(host), host]));
    for (const known of [this.reports, this.failures]) {
      for (const name of known.keys()) {
        if (!settings.switches.some((bridge) => bridge.name === name && bridge.snmp)) known.delete(name);
      }
    }
    this.merge();
    this.pollIn(0);
  }

  switchOf(host: Host): string | undefined {
    return this.declaredHosts.get(hostKey(host))?.switch ?? this.reportedHosts.get(host.mac);
  }

  isRouter(host: Host): boolean {
    return this.declaredHosts.get(hostKey(host))?.router ?? false;
  }

  pollSoon(): void {
    this.pollIn(POLL_SOON_MS);
  }

  close(): void {
    this.stop.abort();
    clearTimeout(this.timer);
  }

  private pollIn(ms: number): void {
    const at = performance.now() + ms;
    if (at >= this.pollAt || this.stop.signal.aborted || !this.settings.switches.some(({ snmp }) => snmp))
      return;
    clearTimeout(this.timer);
    this.pollAt = at;
    this.timer = setTimeout(() => void this.poll(), ms);
  }

  private async poll(): Promise<void> {
    this.pollAt = Infinity;
    if (this.polling) return this.pollSoon();
    this.polling = true;
    await Promise.all(
      this.settings.switches.map(async ({ name, snmp }) => {
        try {
          if (snmp) this.reports.set(name, await readBridge(snmp, this.stop.signal));
          this.failures.delete(name);
        } catch (error) {
          const problem = `BRIDGE-MIB of ${name} cannot be read at ${snmp!.host}:${snmp!.port}: ${(error as Error).message}`;
          if (!this.failures.has(name) && !this.stop.signal.aborted) this.log.warn(problem);
          this.failures.set(name, problem);
        }
      }),
    );
    this.polling = false;
    const before = this.summary();
    this.merge();
    if (this.summary() !== before) this.onChange();
    const settling = [...this.reports.values()].some(({ ports }) =>
      ports.some((port) => port.state === 'settling'),
    );
    this.pollIn(settling ? POLL_SOON_MS : POLL_MS);
  }

  private summary(): string {
    return JSON.stringify([[...this.map.names], this.map.links, [...this.reportedHosts].sort()]);
  }

  /** What a switch reports is newer than what the file says, so it wins for the links that it knows. */
  private merge(): void {
    const { switches, links, attachments } = this.settings;
    const names = new Map<string, string>();
    for (const { name, mac } of switches) {
      const address = this.reports.get(name)?.address ?? mac;
      if (address) names.set(address, name);
    }
    const reported = mapOf(
      new Map(
        switches.flatMap(({ name }) => (this.reports.has(name) ? [[name, this.reports.get(name)!]] : [])),
      ),
      names,
    );
    const pair = ({ a, b }: { a: string; b: string }) => [a, b].sort().join(' ');
    const known = new Set(reported.links.map(pair));
    this.reportedHosts = reported.hosts;
    this.map = {
      names,
      attachments,
      links: [...links.filter((link) => !known.has(pair(link))), ...reported.links],
    };
  }
}

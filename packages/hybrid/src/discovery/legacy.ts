/** Merges what the slice file declares about legacy switches with what they report over SNMP. */
import type { LegacySettings, SnmpSettings } from '../config/legacy-settings.ts';
import type { Logger } from '../network.ts';
import { mapOf, readBridge } from './bridge-mib.ts';
import type { BridgeReport } from './bridge-mib.ts';
import { hostKey } from './hosts.ts';
import type { Host } from './hosts.ts';
import type { LegacyMap } from './topology.ts';

const POLL_MS = 30_000;
/** After a BPDU has changed. The tree takes a while to settle, so this comes again with the next change. */
const POLL_SOON_MS = 1000;
/** An agent that has not answered is given twice as long the next time. */
const TIMEOUT_MS = { first: 2000, last: 16_000 };

/** One switch's SNMP agent. Each is read at its own pace, so that a slow one holds up no other. */
interface Agent {
  readonly snmp: SnmpSettings;
  readonly stop: AbortController;
  /** The last whole one. */
  report?: BridgeReport;
  failure?: string;
  timeoutMs: number;
  polling: boolean;
  pollAt: number;
  timer?: NodeJS.Timeout;
}

export class LegacyKnowledge {
  map: LegacyMap = { names: new Map(), links: [], attachments: new Map() };
  private settings: LegacySettings = { switches: [], links: [], attachments: new Map(), hosts: [] };
  private declaredHosts = new Map<number, LegacySettings['hosts'][number]>();
  private reportedHosts = new Map<number, string[]>();
  private readonly agents = new Map<string, Agent>();

  constructor(
    private readonly log: Logger,
    private readonly onChange: () => void,
  ) {}

  get problems(): string[] {
    return [...this.agents.values()].flatMap(({ failure }) => failure ?? []);
  }

  configure(settings: LegacySettings): void {
    this.settings = settings;
    this.declaredHosts = new Map(settings.hosts.map((host) => [hostKey(host), host]));
    const before = new Map(this.agents);
    this.close();
    for (const { name, snmp } of settings.switches) {
      if (!snmp) continue;
      const { report, failure, timeoutMs = TIMEOUT_MS.first } = before.get(name) ?? {};
      const stop = new AbortController();
      this.agents.set(name, { snmp, stop, report, failure, timeoutMs, polling: false, pollAt: Infinity });
      this.pollIn(name, 0);
    }
    this.merge();
  }

  /** The legacy switches on which the host is said to hang. */
  switchesOf(host: Host): readonly string[] {
    const declared = this.declaredHosts.get(hostKey(host))?.switch;
    return declared === undefined ? (this.reportedHosts.get(host.mac) ?? []) : [declared];
  }

  isRouter(host: Host): boolean {
    return this.declaredHosts.get(hostKey(host))?.router ?? false;
  }

  pollSoon(): void {
    for (const name of this.agents.keys()) this.pollIn(name, POLL_SOON_MS);
  }

  close(): void {
    for (const { stop, timer } of this.agents.values()) {
      stop.abort();
      clearTimeout(timer);
    }
    this.agents.clear();
  }

  private pollIn(name: string, ms: number): void {
    const agent = this.agents.get(name)!;
    const at = performance.now() + ms;
    if (at >= agent.pollAt) return;
    clearTimeout(agent.timer);
    agent.pollAt = at;
    agent.timer = setTimeout(() => void this.poll(name, agent), ms);
  }

  private async poll(name: string, agent: Agent): Promise<void> {
    const { snmp, stop } = agent;
    agent.pollAt = Infinity;
    if (agent.polling) return this.pollIn(name, POLL_SOON_MS);
    agent.polling = true;
    const outcome = await readBridge(snmp, agent.timeoutMs, stop.signal).catch((error: Error) => error);
    agent.polling = false;
    if (stop.signal.aborted) return;
    if (outcome instanceof Error) {
      const failure = `BRIDGE-MIB of ${name} cannot be read at ${snmp.host}:${snmp.port}: ${outcome.message}`;
      if (!agent.failure) this.log.warn(failure);
      agent.failure = failure;
      this.pollIn(name, agent.timeoutMs < TIMEOUT_MS.last ? POLL_SOON_MS : POLL_MS);
      agent.timeoutMs = Math.min(2 * agent.timeoutMs, TIMEOUT_MS.last);
      return;
    }
    Object.assign(agent, { report: outcome, failure: undefined });
    const before = this.summary();
    this.merge();
    if (this.summary() !== before) this.onChange();
    this.pollIn(name, outcome.ports.some(({ state }) => state === 'settling') ? POLL_SOON_MS : POLL_MS);
  }

  private summary(): string {
    return JSON.stringify([[...this.map.names], this.map.links, [...this.reportedHosts].sort()]);
  }

  /** What a switch reports is newer than what the file says, so it wins for the links that it knows. */
  private merge(): void {
    const { switches, links, attachments } = this.settings;
    const reports = new Map<string, BridgeReport>();
    for (const [name, { report }] of this.agents) if (report) reports.set(name, report);
    const names = new Map<string, string>();
    for (const { name, mac } of switches) {
      const address = reports.get(name)?.address ?? mac;
      if (address) names.set(address, name);
    }
    const reported = mapOf(reports, names);
    const pair = ({ a, b }: { a: string; b: string }) => [a, b].sort().join(' ');
    const known = new Set(reported.links.map(pair));
    // The link to a switch that has never answered looks like a host port from its other end.
    this.reportedHosts = reports.size === this.agents.size ? reported.hosts : new Map();
    this.map = {
      names,
      attachments,
      links: [...links.filter((link) => !known.has(pair(link))), ...reported.links],
    };
  }
}

/**
 * Probes each stretch that a route depends on. The probe of a legacy stretch comes from the magnet that
 * the route uses, so it is also that magnet's seed, its confirmation and its refreshment.
 */
import { formatIpv4 } from '@flowprism/openflow';
import { arpFrame } from '../discovery/frames.ts';
import type { HostAddress, Station } from '../discovery/station.ts';
import type { Network } from '../network.ts';
import { describePort } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';

/** The probe leaves by `port`. A stretch takes the VLAN of `host`, and names it to stay in the flowspace. */
export type Check =
  | { readonly kind: 'host'; readonly port: PortId; readonly host: Station }
  | { readonly kind: 'stretch'; readonly port: PortId; readonly peer: PortId; readonly host: Station }
  | { readonly kind: 'link'; readonly port: PortId; readonly peer: PortId };

export type Verdict = 'unknown' | 'up' | 'down';

/** A full queue drops probes too. So a miss is followed by many quick ones, and only all of them make a failure. */
const MAX_MISSES = 16;
/** A stretch that has failed must answer for this long, and its spanning tree be still for that long. */
const RECOVERY_MS = 1000;
const STP_QUIET_MS = 2000;

interface Watch<User> {
  check: Check;
  readonly users: Set<User>;
  verdict: Verdict;
  /** The last probe is still to be confirmed by the switch, or still to be answered. */
  sending: boolean;
  unanswered: boolean;
  misses: number;
  answeringSince?: number;
  dueAt: number;
  retryAt: number;
}

export function describeCheck(check: Check): string {
  const target = check.kind === 'host' ? `host ${formatIpv4(check.host.ip)}` : describePort(check.peer);
  return `probes from ${describePort(check.port)} do not reach ${target}`;
}

function keyOf(port: PortId, target: PortId | number, vlan: number): string {
  return `${port}>${target}/${vlan}`;
}

function checkKey(check: Check): string {
  const vlan = check.kind === 'link' ? 0 : check.host.vlan;
  return keyOf(check.port, check.kind === 'host' ? check.host.ip : check.peer, vlan);
}

export class Health<User> {
  private readonly watches = new Map<string, Watch<User>>();
  private readonly keysByUser = new Map<User, Set<string>>();

  constructor(
    private readonly network: Network,
    private readonly onVerdict: (user: User) => void,
  ) {}

  /** Replaces the checks that this user needs. */
  watch(user: User, checks: readonly Check[]): void {
    const keys = new Set<string>();
    for (const check of checks) {
      const key = checkKey(check);
      keys.add(key);
      let watch = this.watches.get(key);
      if (!watch) {
        // Discovery has just heard a link, and there is nothing to seed on it.
        const verdict = check.kind === 'link' ? 'up' : 'unknown';
        watch = {
          check,
          users: new Set(),
          verdict,
          sending: false,
          unanswered: false,
          misses: 0,
          dueAt: 0,
          retryAt: 0,
        };
        this.watches.set(key, watch);
        if (verdict === 'unknown') this.probe(watch);
      }
      watch.check = check;
      watch.users.add(user);
    }
    for (const key of this.keysByUser.get(user) ?? []) {
      const { users } = this.watches.get(key)!;
      if (!keys.has(key) && users.delete(user) && users.size === 0) this.watches.delete(key);
    }
    if (keys.size > 0) this.keysByUser.set(user, keys);
    else this.keysByUser.delete(user);
  }

  verdict(check: Check): Verdict {
    return this.watches.get(checkKey(check))?.verdict ?? 'unknown';
  }

  heardHost(port: PortId, { ip, vlan }: HostAddress): void {
    this.heard(keyOf(port, ip, vlan));
  }

  heardPort(sender: PortId, receiver: PortId, vlan: number): void {
    this.heard(keyOf(sender, receiver, vlan));
  }

  probeAllNow(): void {
    for (const watch of this.watches.values()) if (!watch.unanswered) watch.dueAt = 0;
  }

  tick(now: number): void {
    for (const watch of this.watches.values()) {
      const retrying = watch.unanswered && watch.misses < MAX_MISSES;
      if (watch.sending || (retrying ? watch.retryAt : watch.dueAt) > now) continue;
      if (watch.unanswered && ++watch.misses >= MAX_MISSES) {
        watch.answeringSince = undefined;
        this.judge(watch, 'down');
      }
      this.probe(watch);
    }
  }

  private heard(key: string): void {
    const watch = this.watches.get(key);
    if (!watch) return;
    const now = this.network.now();
    Object.assign(watch, { unanswered: false, misses: 0, answeringSince: watch.answeringSince ?? now });
    const settled =
      now - watch.answeringSince! >= RECOVERY_MS &&
      now - this.network.survey.stpChangedAt(watch.check.port) >= STP_QUIET_MS;
    if (watch.verdict === 'unknown' || settled) this.judge(watch, 'up');
  }

  private judge(watch: Watch<User>, verdict: Verdict): void {
    if (watch.verdict === verdict) return;
    watch.verdict = verdict;
    for (const user of watch.users) this.onVerdict(user);
  }

  /**
   * The wait for an answer starts once the switch that sends and the one that listens have each answered a
   * barrier, so that a slow switch or proxy is not taken for a dead link.
   */
  private probe(watch: Watch<User>): void {
    const { outbox, settings } = this.network;
    const { port } = watch.check;
    const frame = this.frame(watch.check);
    const ends = watch.check.kind === 'host' ? [port] : [port, watch.check.peer];
    const onSent = () => {
      void outbox.flushed(...ends).then((flushed) => {
        watch.sending = false;
        watch.unanswered &&= flushed;
        watch.dueAt = this.network.now() + settings.probeMs;
        watch.retryAt = this.network.now() + settings.probeMs / (watch.misses === 0 ? 4 : MAX_MISSES);
      });
    };
    watch.sending = watch.unanswered = true;
    if (!frame || !outbox.post(port, frame, onSent)) watch.sending = watch.unanswered = false;
  }

  private frame(check: Check): Buffer | undefined {
    const { addresses, survey } = this.network;
    if (check.kind === 'link') return survey.frame('lldp', check.port);
    const dst = check.kind === 'host' ? check.host.mac : addresses.magnet(check.peer);
    return arpFrame({ dst, src: addresses.magnet(check.port), vlan: check.host.vlan, tpa: check.host.ip });
  }
}

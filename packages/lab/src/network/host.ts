import type { LinkEnd } from '../description/plan.ts';
import { eventually, type Patience } from '../processes/eventually.ts';
import { Namespace, type SandboxAddress } from './sandbox.ts';

export interface PingOptions {
  count?: number;
  intervalMs?: number;
  /** How long to wait for an answer. Default: a second. */
  waitMs?: number;
}

export interface PingResult {
  sent: number;
  received: number;
  /** The round trip of each answer. */
  timesMs: number[];
}

/** A host or router: a namespace with addresses. */
export class Host extends Namespace {
  constructor(
    sandbox: SandboxAddress,
    readonly name: string,
    readonly interfaces: readonly LinkEnd[],
  ) {
    super(sandbox, name);
  }

  /** Its first address, without the prefix length. */
  get ip(): string {
    const [address] = this.interfaces.flatMap(({ addresses }) => addresses);
    if (!address) throw new Error(`${this.name} has no address`);
    return address.split('/')[0]!;
  }

  get mac(): string {
    return this.interfaces[0]!.mac;
  }

  async ping(
    to: Host | string,
    { count = 1, intervalMs = 200, waitMs = 1000 }: PingOptions = {},
  ): Promise<PingResult> {
    const timing = ['-c', count, '-i', intervalMs / 1000, '-W', waitMs / 1000].map(String);
    const { stdout, stderr } = await this.attempt(
      ['ping', '-n', ...timing, typeof to === 'string' ? to : to.ip],
      {
        env: { LC_ALL: 'C' },
        timeoutMs: count * intervalMs * 2 + waitMs + 60_000,
      },
    );
    const totals = /(\d+) packets transmitted, (\d+) received/.exec(stdout);
    if (!totals && !stderr.includes('unreachable'))
      throw new Error(`ping on ${this.name} failed: ${stderr.trim()}`);
    const timesMs = [...stdout.matchAll(/time=([\d.]+) ms/g)].map((found) => Number(found[1]));
    return { sent: Number(totals?.[1] ?? count), received: Number(totals?.[2] ?? 0), timesMs };
  }

  /** Waits until a ping is answered. */
  async reaches(to: Host | string, patience?: Patience): Promise<void> {
    const what = `${this.name} to reach ${typeof to === 'string' ? to : to.name}`;
    await eventually(what, async () => (await this.ping(to, { waitMs: 500 })).received, patience);
  }
}

/** Shows where packets really go, from the kernel's counters. The demo, the tests and the benchmark use it. */
import type { Daemon, Host, Lab } from '@flowprism/lab';

const PING_BYTES = 1400;
/** About the length of a probe, a BPDU or a small ping, so that those count for nothing however long it takes. */
const SMALL_FRAME_BYTES = 62;

/** The link of the campus that tells each of its ways apart, from the side of le1. */
export const CAMPUS_WAYS = {
  tree: ['le1', 'le5'],
  shortcut: ['s7:4', 'le5'],
  region: ['s7:2', 'le2'],
  link: ['s7:3', 's6:3'],
} as const;

type Ways = Readonly<Record<string, readonly [string, string]>>;

/** The bytes of long frames that the first end of each link sends during `action`. */
async function bytesDuring(
  lab: Lab,
  ways: Ways,
  action: () => Promise<unknown>,
): Promise<Record<string, number>> {
  const read = () =>
    Promise.all(
      Object.values(ways).map(async ([a, b]) => {
        const { txBytes, txPackets } = await lab.link(a, b).counters(a);
        return txBytes - SMALL_FRAME_BYTES * txPackets;
      }),
    );
  const before = await read();
  await action();
  const after = await read();
  return Object.fromEntries(Object.keys(ways).map((name, i) => [name, after[i]! - before[i]!]));
}

/** Sends large pings, which probes cannot be mistaken for, and names the links that carried most of them. */
export async function wayOf(
  lab: Lab,
  from: Host,
  to: Host | string,
  ways: Ways,
  count = 40,
): Promise<string> {
  const target = typeof to === 'string' ? to : to.ip;
  const ping = [
    'ping',
    '-n',
    '-q',
    '-c',
    String(count),
    '-i',
    '0.004',
    '-W',
    '1',
    '-s',
    String(PING_BYTES),
    target,
  ];
  let answered = false;
  const bytes = await bytesDuring(lab, ways, async () => (answered = (await from.attempt(ping)).code === 0));
  const used = Object.keys(bytes).filter((name) => bytes[name]! > (count * PING_BYTES) / 2);
  return answered ? used.join('+') : 'lost';
}

/** Pings every 20 ms until stopped. At shorter intervals ping spins on the processor. */
export class Pinger {
  private readonly daemon: Daemon;

  constructor(from: Host, to: Host) {
    this.daemon = from.spawn(['ping', '-n', '-D', '-i', '0.02', '-s', '16', to.ip], { env: { LC_ALL: 'C' } });
  }

  /** Waits for an answer that comes after this call. */
  async answered(): Promise<void> {
    const since = Date.now() / 1000;
    await this.daemon.until(
      'an answer',
      () => (this.answers(this.daemon.stdout.slice(-400)).at(-1)?.at ?? 0) > since,
    );
  }

  /** The longest time without an answer, and how many requests before the last answer got none. */
  async stop(): Promise<{ silenceMs: number; sent: number; lost: number }> {
    await this.answered();
    await this.daemon.stop('SIGINT');
    const answers = this.answers(this.daemon.stdout);
    const silence = answers.reduce(
      (longest, { at }, i) => Math.max(longest, at - (answers[i - 1]?.at ?? at)),
      0,
    );
    const sent = answers.at(-1)!.sequence;
    const lost = sent - new Set(answers.map(({ sequence }) => sequence).filter((n) => n <= sent)).size;
    return { silenceMs: Math.round(silence * 1000), sent, lost };
  }

  private answers(output: string): { at: number; sequence: number }[] {
    return [...output.matchAll(/^\[([\d.]+)\] \d+ bytes from .* icmp_seq=(\d+)/gm)].map(
      ([, at, sequence]) => ({ at: Number(at), sequence: Number(sequence) }),
    );
  }
}

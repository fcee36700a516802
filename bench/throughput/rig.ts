import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import type { ProxyProcess } from '@flowprism/lab';
import { OF13, Port } from '@flowprism/openflow';
import type { Bench } from '../harness/index.ts';
import { cpuSeconds, median, residentBytes } from '../harness/index.ts';
import { EmulatedSwitch } from '../rig/emulated-switch.ts';
import { Responder } from '../rig/responder.ts';
import { mixedPrefixes, packets, sliceFile, sourcePrefixes } from '../rig/traffic.ts';
import type { Packet, Prefix } from '../rig/traffic.ts';
import { controllerPortOf, launch } from '../rig/subjects.ts';
import type { Running, Subject } from '../rig/subjects.ts';

export interface Workload {
  readonly switches?: number;
  readonly slices?: number;
  readonly rules?: number;
  /** In place of rules of mixed lengths: this many single addresses. */
  readonly hosts?: number;
  /** Every packet matches the last rule alone: the worst case for a scan. By default they match any, the worst for a cache. */
  readonly lastRule?: boolean;
  /** The flowspace fixes a field that the rules leave open, so on flat each must be narrowed. */
  readonly narrowed?: boolean;
}

/** Packet-ins in flight over all switches, and the least for one. */
const WINDOW = 8_192;
const LEAST_WINDOW = 64;
/** Counting starts once the window has had this long to fill. */
const FILL_MS = 80;
const PATIENCE = { timeoutMs: 60_000 };
const pools = new Map<string, Packet[]>();

/** Emulated switches, a subject and the responder, connected and ready. Switches and responder share this process. */
export class Rig {
  readonly subject: Subject;
  readonly responder: Responder;
  readonly switches: EmulatedSwitch[] = [];
  readonly prefixes: Prefix[];
  #running!: Running;

  static async start(bench: Bench, subject: Subject, workload: Workload = {}): Promise<Rig> {
    const responder = await Responder.listen(subject.version, controllerPortOf(subject));
    const rig = new Rig(subject, responder, workload);
    rig.#running = await launch(bench, subject, responder.port, rig.#slices(workload));
    await rig.#connect(workload);
    return rig;
  }

  private constructor(subject: Subject, responder: Responder, { slices = 1, rules = 1, hosts }: Workload) {
    this.subject = subject;
    this.responder = responder;
    if (hosts) this.prefixes = sourcePrefixes(hosts, 32);
    else this.prefixes = slices > 1 ? sourcePrefixes(slices, 16) : rules > 1 ? mixedPrefixes(rules) : [];
  }

  get proxy(): ProxyProcess | undefined {
    return this.#running.proxy;
  }

  get responses(): number {
    return this.switches.reduce((sum, each) => sum + each.responses, 0);
  }

  /** CPU time of the subject's process, in milliseconds. */
  cpu(): number {
    const { pid } = this.#running;
    return pid === undefined ? NaN : 1000 * cpuSeconds(pid);
  }

  /** Resident memory of flowprism in bytes: now, or at its peak. */
  memory(field: 'VmRSS' | 'VmHWM'): number {
    return residentBytes(this.proxy!.daemon.pid, field);
  }

  /** Responses a second, with the window kept full for this long. */
  throughput(ms: number): Promise<number> {
    return this.#rate(ms, Math.max(LEAST_WINDOW, Math.floor(WINDOW / this.switches.length)));
  }

  /** Microseconds from a packet-in to its flow-mod, one at a time. */
  async roundTrip(ms: number): Promise<number> {
    return 1e6 / (await this.#rate(ms, 1));
  }

  /** Microseconds from the controller's port-stats request to its reply, one at a time. */
  async statsRoundTrip(ms: number): Promise<number> {
    const { responder } = this;
    const [socket] = responder.sockets;
    const times: number[] = [];
    for (const end = performance.now() + ms; performance.now() < end;) {
      const started = performance.now();
      await new Promise<void>((resolve) => {
        responder.onStatsReply = resolve;
        responder.send(socket!, {
          type: 'statsRequest',
          xid: 7,
          more: false,
          body: { kind: 'port', port: Port.ANY },
        });
      });
      times.push(1000 * (performance.now() - started));
    }
    return median(times);
  }

  /** Waits until every packet-in has had its answer. */
  async drain(): Promise<void> {
    await eventually(
      'the last responses',
      () => this.switches.every((each) => each.unanswered <= 0),
      PATIENCE,
    );
  }

  async stop(): Promise<void> {
    for (const each of this.switches) each.socket.destroy();
    await Promise.all([this.#running.stop(), this.responder.close()]);
  }

  async #rate(ms: number, window: number): Promise<number> {
    for (const each of this.switches) each.run(window);
    await sleep(FILL_MS);
    const [started, before] = [performance.now(), this.responses];
    await sleep(ms);
    for (const each of this.switches) each.run(0);
    const rate = (1000 * (this.responses - before)) / (performance.now() - started);
    await this.drain();
    return rate;
  }

  #slices({ slices = 1, narrowed }: Workload): Record<string, string> {
    const controller = `tcp:127.0.0.1:${this.responder.port}`;
    const files = slices > 1 ? this.prefixes.map((prefix) => [prefix]) : [this.prefixes];
    return Object.fromEntries(
      files.map((rules, index) => [
        `s${index}`,
        sliceFile(controller, rules, narrowed ? '{ ip_dscp: 0 }' : 'all'),
      ]),
    );
  }

  async #connect({ switches = 1, slices = 1, lastRule = false }: Workload): Promise<void> {
    const { subject, responder, prefixes } = this;
    const { host, port } = this.#running;
    for (let dpid = 1; dpid <= switches; dpid++) {
      this.switches.push(await EmulatedSwitch.connect(port, dpid, subject.version, { host }));
    }
    await eventually(
      `${subject.name} to dial the controller`,
      () => responder.sockets.size >= switches * slices,
      PATIENCE,
    );
    // The table-miss rules, in all their pieces, must be in before anything is counted.
    if (this.proxy && subject.version === OF13) {
      const rulesIn = async () => (await this.proxy!.metric('flowprism_slice_rules')) === switches * slices;
      await eventually('the table-miss rules', rulesIn, PATIENCE);
    }
    for (let seen = -1; seen !== this.responses; await sleep(200)) seen = this.responses;

    const name = `${slices} ${prefixes.length} ${lastRule}`;
    const pool = pools.get(name) ?? packets(lastRule ? prefixes.slice(-1) : prefixes);
    pools.set(name, pool);
    const share = Math.floor(pool.length / switches);
    this.switches.forEach((each, index) => each.load(pool.slice(index * share, (index + 1) * share)));
  }
}

/** Measures each rig in turn, round after round, so that a slow moment of the machine hits all alike. */
export async function interleave(
  bench: Bench,
  rigs: readonly Rig[],
  measure: (rig: Rig, ms: number) => Promise<number>,
) {
  const [rounds, ms] = bench.quick ? [3, 200] : [9, 250];
  // Java needs far longer than V8 to compile its hot code.
  for (const rig of rigs) await measure(rig, rig.subject.kind === 'other' && !bench.quick ? 10_000 : 6 * ms);
  const samples = rigs.map((): number[] => []);
  for (let round = 0; round < rounds; round++) {
    for (const [index, rig] of rigs.entries()) samples[index]!.push(await measure(rig, ms));
  }
  return samples.map(median);
}

/** Starts a rig for each case, hands them to `work`, and stops them. */
export async function withRigs<Result>(
  bench: Bench,
  cases: readonly (readonly [Subject, Workload?])[],
  work: (rigs: Rig[]) => Promise<Result>,
): Promise<Result> {
  const rigs: Rig[] = [];
  try {
    for (const [subject, workload] of cases) rigs.push(await Rig.start(bench, subject, workload));
    return await work(rigs);
  } finally {
    await Promise.all(rigs.map((rig) => rig.stop()));
  }
}

import type { LinkEnd, LinkPlan } from '../description/plan.ts';
import { readRate } from '../description/values.ts';
import { Namespace, type SandboxAddress } from './sandbox.ts';

/** Open vSwitch sends on all ports through one socket, which a long queue on one of them would fill. */
const QUEUE_PACKETS = 25;

export interface Counters {
  txPackets: number;
  txBytes: number;
  rxPackets: number;
  rxBytes: number;
}

interface DeviceReport {
  flags: string[];
  stats64: Record<'rx' | 'tx', { packets: number; bytes: number }>;
}

/** The `tc` commands that hold what a device sends to a rate. */
export function shaping(device: string, rate: number): string[] {
  const burst = Math.max(3200, Math.round(rate / 8 / 100));
  return [
    `qdisc replace dev ${device} root handle 1: tbf rate ${Math.round(rate)}bit burst ${burst} limit ${burst}`,
    `qdisc replace dev ${device} parent 1:1 handle 2: pfifo limit ${QUEUE_PACKETS}`,
  ];
}

export class Link {
  readonly ends: [LinkEnd, LinkEnd];
  private rate?: number;

  constructor(
    private readonly sandbox: SandboxAddress,
    plan: LinkPlan,
    /** The `ip` commands that restore what an end loses by going down. */
    private readonly restoring: (end: LinkEnd) => string[],
  ) {
    this.ends = plan.ends;
    this.rate = plan.rate;
  }

  /** The end at a node, or at `NODE:PORT`. */
  at(where: string): LinkEnd {
    const end = this.ends.find(({ node, port }) => where === node || where === `${node}:${port}`);
    if (!end) throw new Error(`this link does not end at ${where}`);
    return end;
  }

  /** Pulls the cable: both ends lose carrier. */
  down(): Promise<void> {
    return this.atBothEnds('ip', ({ device }) => [`link set dev ${device} down`]);
  }

  up(): Promise<void> {
    return this.atBothEnds('ip', (end) => [`link set dev ${end.device} up`, ...this.restoring(end)]);
  }

  /** Drops every frame, while both ends keep carrier. */
  cut(): Promise<void> {
    return this.atBothEnds('tc', ({ device }) => [
      `qdisc replace dev ${device} root handle 9: pfifo limit 0`,
    ]);
  }

  /** Undoes `cut`. */
  mend(): Promise<void> {
    return this.setRate(this.rate);
  }

  /** Limits each direction, or lifts the limit. */
  setRate(rate?: number | string): Promise<void> {
    const bits = (this.rate = rate === undefined ? undefined : readRate(rate));
    return this.atBothEnds('tc', ({ device }) =>
      bits
        ? shaping(device, bits)
        : [`qdisc replace dev ${device} root handle 8: pfifo`, `qdisc del dev ${device} root`],
    );
  }

  /** Whether the link has carrier. */
  async isUp(): Promise<boolean> {
    return (await this.show(this.ends[0])).flags.includes('LOWER_UP');
  }

  /** The kernel's counters at one end, by default the first. They do not lag. */
  async counters(where?: string): Promise<Counters> {
    const { rx, tx } = (await this.show(where ? this.at(where) : this.ends[0])).stats64;
    return { txPackets: tx.packets, txBytes: tx.bytes, rxPackets: rx.packets, rxBytes: rx.bytes };
  }

  private async show({ namespace, device }: LinkEnd): Promise<DeviceReport> {
    const json = await new Namespace(this.sandbox, namespace).run([
      'ip',
      '-j',
      '-s',
      'link',
      'show',
      'dev',
      device,
    ]);
    return (JSON.parse(json) as [DeviceReport])[0];
  }

  private async atBothEnds(tool: 'ip' | 'tc', commands: (end: LinkEnd) => string[]): Promise<void> {
    await Promise.all(
      this.ends.map((end) => new Namespace(this.sandbox, end.namespace).batch(tool, commands(end))),
    );
  }
}

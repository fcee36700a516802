import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Daemon, Host, Lab } from '@flowprism/lab';
import { Namespace } from '@flowprism/lab';

/** Probes, BPDUs and TCP acknowledgements are all shorter than this; the traffic under test is far longer. */
const SMALL_FRAME_BYTES = 100;

/** What one end of a link sends, read from /proc in well under a millisecond. */
export class Meter {
  private constructor(
    private readonly file: string,
    private readonly device: string,
  ) {}

  static async at(lab: Lab, from: string, to: string): Promise<Meter> {
    const { namespace, device } = lab.link(from, to).at(from);
    const anchor = new Namespace(lab.sandbox, namespace).spawn([
      'sh',
      '-c',
      'echo here; exec sleep infinity',
    ]);
    await anchor.waitFor(/here/);
    return new Meter(`/proc/${anchor.pid}/net/dev`, device);
  }

  /** Grows with each long frame, and with no other. */
  read(): number {
    const line = readFileSync(this.file, 'utf8')
      .split('\n')
      .find((text) => text.trim().startsWith(`${this.device}:`))!;
    const [bytes, packets] = line.split(':')[1]!.trim().split(/\s+/).slice(8, 10).map(Number);
    return bytes! - SMALL_FRAME_BYTES * packets!;
  }
}

let nextPort = 5200;

export interface IperfReport {
  intervals: { sum: { start: number; bits_per_second: number } }[];
  end: {
    sum_received: { bits_per_second: number; packets: number; lost_packets: number };
    sum_sent: { packets: number };
  };
}

/** Starts a flow. The report is the receiver's. */
export async function iperf(from: Host, to: Host, options: string[], port = nextPort++) {
  const server = to.spawn(['iperf3', '-s', '-1', '-J', '-p', String(port)]);
  await server.until('iperf3 to listen', async () => (await to.run(['ss', '-ltn'])).includes(`:${port} `));
  const client = from.spawn(['iperf3', '-c', to.ip, '-p', String(port), '-i', '0', ...options]);
  return {
    client,
    report: async () => {
      await Promise.all([client.exited, server.exited]);
      return JSON.parse(server.stdout) as IperfReport;
    },
    stop: () => Promise.all([client.stop('SIGKILL'), server.stop('SIGKILL')]),
  };
}

const PCAP = { fileHeader: 24, recordHeader: 16, capturedLength: 8 };

/** The first bytes of the frames that arrive at one end of a link. */
export class Capture {
  private constructor(
    private readonly file: string,
    private readonly daemon: Daemon,
  ) {}

  static async start(lab: Lab, from: string, to: string, filter: string): Promise<Capture> {
    const { namespace, device } = lab.link(from, to).at(to);
    const file = join(lab.dir, `${device}-${nextPort++}.pcap`);
    const options = ['-n', '-Q', 'in', '-s', '64', '-B', '16384', '-Z', 'root', '-i', device, '-w', file];
    const daemon = new Namespace(lab.sandbox, namespace).spawn(['tcpdump', ...options, filter]);
    await daemon.waitFor(/listening on/);
    return new Capture(file, daemon);
  }

  /** tcpdump hands frames over once a second, so the traffic must have ended that long before. */
  async stop(): Promise<Buffer[]> {
    await this.daemon.stop('SIGINT');
    if (!/^0 packets dropped by kernel/m.test(this.daemon.output))
      throw new Error(`the capture is not whole: ${this.daemon.output}`);
    const bytes = readFileSync(this.file);
    const frames = [];
    for (let at = PCAP.fileHeader; at < bytes.length;) {
      const start = at + PCAP.recordHeader;
      at = start + bytes.readUInt32LE(at + PCAP.capturedLength);
      frames.push(bytes.subarray(start, at));
    }
    return frames;
  }
}

/** The frames that the kernel dropped because Open vSwitch, short of processor time, had not read its sockets. */
export async function overflows(lab: Lab): Promise<number> {
  const sockets = await lab.root.run(['ss', '--packet', '--memory']);
  return [...sockets.matchAll(/,d(\d+)\)/g)].reduce((sum, [, drops]) => sum + Number(drops), 0);
}

import type { Daemon, Host } from '@flowprism/lab';

export interface Transfer {
  /** As the receiver saw it. */
  mbit: number;
  lostPercent: number;
}

interface Report {
  end: { sum_received: { bits_per_second: number; lost_percent?: number } };
}

let nextPort = 5201;

async function clientFor(to: Host, seconds: number, udpMbit?: number): Promise<string[]> {
  const port = String(nextPort++);
  await to.spawn(['iperf3', '--server', '--one-off', '--forceflush', '--port', port]).waitFor(/listening/);
  const udp = udpMbit === undefined ? [] : ['--udp', '--bitrate', `${udpMbit}M`];
  return ['iperf3', '--client', to.ip, '--port', port, '--time', String(seconds), '--json', ...udp];
}

/** TCP, or UDP at a rate, between each pair at once. */
export async function transfers(
  pairs: readonly (readonly [Host, Host])[],
  seconds: number,
  udpMbit?: number,
): Promise<Transfer[]> {
  const clients = await Promise.all(pairs.map(([, to]) => clientFor(to, seconds, udpMbit)));
  const reports = await Promise.all(pairs.map(([from], i) => from.run(clients[i]!)));
  return reports.map((report) => {
    const { bits_per_second, lost_percent = 0 } = (JSON.parse(report) as Report).end.sum_received;
    return { mbit: bits_per_second / 1e6, lostPercent: lost_percent };
  });
}

export async function transfer(from: Host, to: Host, seconds: number, udpMbit?: number): Promise<Transfer> {
  return (await transfers([[from, to]], seconds, udpMbit))[0]!;
}

/** UDP at a rate until it is stopped, or for two minutes. */
export async function stream(from: Host, to: Host, mbit: number): Promise<Daemon> {
  return from.spawn(await clientFor(to, 120, mbit));
}

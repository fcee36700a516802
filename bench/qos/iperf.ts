import { type Daemon, eventually, type Host } from '@flowprism/lab';
import { mean } from '../harness/index.ts';

interface Report {
  end: { sum_received: { bits_per_second: number; lost_percent: number } };
}

const WARM_UP_SECONDS = 2;
let nextPort = 5201;

/** Starts a server, and gives the command line of its client: TCP, or UDP at a rate. */
async function serve(
  to: Host,
  seconds: number,
  udpMbit?: number,
): Promise<{ server: Daemon; client: string[] }> {
  const port = ['--port', String(nextPort++)];
  const server = to.spawn(['iperf3', '--server', '--one-off', '--forceflush', '--format', 'm', ...port]);
  await server.waitFor(/listening/);
  const kind = udpMbit === undefined ? ['--length', '8K'] : ['--udp', '--bitrate', `${udpMbit}M`];
  return {
    server,
    client: ['iperf3', '--client', to.ip, ...port, '--time', String(seconds), '--json', ...kind],
  };
}

/** UDP at a rate, as the receiver saw it. */
export async function transfer(
  from: Host,
  to: Host,
  seconds: number,
  mbit: number,
): Promise<{ mbit: number; lostPercent: number }> {
  const { end } = JSON.parse(await from.run((await serve(to, seconds, mbit)).client)) as Report;
  return { mbit: end.sum_received.bits_per_second / 1e6, lostPercent: end.sum_received.lost_percent };
}

/** UDP at a rate until it is stopped, or for two minutes. */
export async function stream(from: Host, to: Host, mbit: number): Promise<Daemon> {
  return from.spawn((await serve(to, 120, mbit)).client);
}

/** The Mbit/s that each pair's TCP flow delivers. They start unevenly, so only seconds in which all run count. */
export async function compete(pairs: readonly (readonly [Host, Host])[], seconds: number): Promise<number[]> {
  const ends = await Promise.all(pairs.map(([, to]) => serve(to, 120)));
  const clients = pairs.map(([from], i) => from.spawn(ends[i]!.client));
  const reports = () =>
    ends.map(({ server }) =>
      [...server.stdout.matchAll(/([\d.]+) Mbits\/sec/g)].map((found) => Number(found[1])),
    );
  await eventually('all flows to run', () => reports().every(({ length }) => length >= WARM_UP_SECONDS), {
    timeoutMs: 60_000,
  });
  const skipped = reports().map(({ length }) => length);
  const counted = () => reports().map((rates, i) => rates.slice(skipped[i]).slice(0, seconds));
  await eventually('all flows to report', () => counted().every(({ length }) => length === seconds));
  const rates = counted().map((each) => mean(each));
  await Promise.all(
    [...clients, ...ends.map(({ server }) => server)].map((daemon) => daemon.stop('SIGKILL')),
  );
  return rates;
}

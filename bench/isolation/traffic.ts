/*
 * Runs on a host of the lab, by `node --eval`, with the arguments MODE [ADDRESS PACKETS-A-SECOND].
 * A sender stops at the end of its input, and prints a TrafficReport.
 */
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

/** `stream` is one flow and `fresh` a new one for each packet, both to an `echo`. Nothing answers a `flood`. */
export type TrafficMode = 'echo' | 'stream' | 'fresh' | 'flood';

export interface TrafficReport {
  sent: number;
  /** The round trip of each packet that came back. */
  timesMs: number[];
}

const ECHO_PORT = 7000;
/** No more than a socket's buffer holds is in flight, so that a busy machine loses nothing by itself. */
const WINDOW = 100;
const LOST_AFTER_MS = 5000;
const LONGEST_RUN_MS = 900_000;

const [mode, address, rate] = process.argv.slice(1) as [TrafficMode, string, string];
const report: TrafficReport = { sent: 0, timesMs: [] };
/** Follows the clock, so that a run does not meet the rules that the one before it left. */
const firstPort = Date.now() % 50_000;
const inFlight = new Map<string, number>();

function open(port: number): Socket {
  const socket = createSocket('udp4').bind(port);
  return socket.on('message', (packet, from) => {
    if (mode === 'echo') return socket.send(packet, from.port, from.address);
    const sentAt = inFlight.get(String(packet));
    if (sentAt !== undefined) report.timesMs.push(performance.now() - sentAt);
    inFlight.delete(String(packet));
    if (mode === 'fresh') socket.close();
  });
}

function forgetLost(): void {
  for (const [id, sentAt] of inFlight) if (performance.now() - sentAt > LOST_AFTER_MS) inFlight.delete(id);
}

function send(shared: Socket): void {
  const port = 10_000 + ((firstPort + report.sent) % 50_000);
  const id = String(report.sent++);
  if (mode === 'flood') return shared.send(id, port, address);
  inFlight.set(id, performance.now());
  (mode === 'fresh' ? open(port) : shared).send(id, ECHO_PORT, address);
}

const shared = open(ECHO_PORT);
await once(shared, 'listening');
console.error('ready');

if (mode !== 'echo') {
  const started = performance.now();
  let sending = true;
  process.stdin.resume().on('end', () => (sending = false));
  for (let due = 0; sending && performance.now() - started < LONGEST_RUN_MS; await sleep(1)) {
    forgetLost();
    for (; due < ((performance.now() - started) * Number(rate)) / 1000; due++) {
      if (inFlight.size < WINDOW) send(shared);
    }
  }
  for (; inFlight.size > 0; await sleep(10)) forgetLost();
  process.stdout.write(JSON.stringify(report), () => process.exit());
}

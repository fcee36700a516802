/** Shows where packets really go, from the kernel's counters. The demo, the tests and the benchmark use it. */
import { fileURLToPath } from 'node:url';
import { readLab } from '@flowprism/lab';
import type { Host, Lab, LabSpec } from '@flowprism/lab';
import { readSourceFile } from '@flowprism/policy';

const PING_BYTES = 1400;

export function campus(): LabSpec {
  return readLab(readSourceFile(fileURLToPath(new URL('lab.yaml', import.meta.url))));
}

/** The link of the campus that tells each of its ways apart, from the side of le1. */
export const CAMPUS_WAYS = {
  tree: ['le1', 'le5'],
  shortcut: ['s7:4', 'le5'],
  region: ['s7:2', 'le2'],
  link: ['s7:3', 's6:3'],
} as const;

type Ways = Readonly<Record<string, readonly [string, string]>>;

/** The bytes that the first end of each link sends during `action`. */
export async function bytesDuring(
  lab: Lab,
  ways: Ways,
  action: () => Promise<unknown>,
): Promise<Record<string, number>> {
  const read = () =>
    Promise.all(Object.values(ways).map(async ([a, b]) => (await lab.link(a, b).counters(a)).txBytes));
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

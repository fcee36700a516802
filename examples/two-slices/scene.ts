/* The network of lab.yaml and the slices of slices/, with their controllers on free ports. */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { type Controller, type Host, readLab, startOsKen, startTestController } from '@flowprism/lab';
import { readSourceFile } from '@flowprism/policy';

const here = (name: string) => fileURLToPath(new URL(name, import.meta.url));

export const network = readLab(readSourceFile(here('lab.yaml')));
export const learningSwitch = here('learning_switch.py');

export const startRed = () => startOsKen(learningSwitch);
export const startBlue = () => startTestController('-O', 'OpenFlow10');

export function slicesFor(controllers: Record<string, Controller>): Record<string, string> {
  const text = (name: string) => readFileSync(here(`slices/${name}.yaml`), 'utf8');
  return Object.fromEntries(
    Object.entries(controllers).map(([name, { target }]) => [name, text(name).replace(/tcp:\S+/, target)]),
  );
}

/** The addresses in the packets that either controller has logged. */
export function addressesSeen({ daemon }: Controller): string[] {
  return [...new Set(daemon.output.match(/\b10\.0\.\d+\.\d+/g))].sort();
}

/** Sends two megabytes over TCP, and returns the bits a second. */
export async function transfer(from: Host, to: Host): Promise<number> {
  await to.spawn(['iperf3', '--server', '--one-off', '--forceflush']).waitFor(/listening/);
  const report = await from.run(['iperf3', '--json', '--bytes', '2M', '--client', to.ip]);
  return (JSON.parse(report) as { end: { sum_sent: { bits_per_second: number } } }).end.sum_sent
    .bits_per_second;
}

import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { hasProgram, run, Scratch } from '@flowprism/lab';
import { OF10 } from '@flowprism/openflow';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';
import { baselines, ceiling, chosen, FLAT_10, others } from '../rig/subjects.ts';
import { Track } from './track.ts';

export const about = `cbench in throughput mode, against a controller that adds an exact rule for each of its 100,000 MACs.
  --cbench=PATH   needed unless cbench is on the PATH; cc is needed too
  --only=flat10,relay,direct,baseline   subjects
  --connections=N  --loops=N  --switches=N
  --buffers   rules name their packet's buffer
  --baseline=PATH/dist/cli.js  --other=NAME,HOST:PORT,CONTROLLER_PORT`;

const GOALS = { relay: 0.15, other: 10, megabytes: 150 };

export default async function (bench: Bench): Promise<void> {
  const cbench = bench.options('cbench').at(-1) ?? 'cbench';
  if (!hasProgram(cbench))
    throw new Error(
      `There is no program ${cbench}. Build cbench from github.com/mininet/oflops, and name it with --cbench=PATH.`,
    );
  if (!hasProgram('cc')) throw new Error('The controller of this suite is in C: install a compiler as cc.');
  const scratch = new Scratch();
  const controller = join(scratch.path, 'controller');
  const all = [FLAT_10, ...baselines(bench, [FLAT_10]), ...others(bench), ceiling('relay', OF10)];
  const tracks: Track[] = [];
  try {
    await run(['cc', '-O2', '-o', controller, fileURLToPath(new URL('controller.c', import.meta.url))]);
    for (const subject of chosen(bench, bench.list('only') ? [...all, ceiling('direct', OF10)] : all))
      tracks.push(await Track.start(bench, { cbench, controller }, subject));
    const connections = bench.number('connections', bench.quick ? 2 : 10);
    for (let done = 0; done < connections; done++) {
      bench.progress(`connection ${done + 1} of ${connections}`);
      const loops = done === 0 || done === connections - 1 ? bench.number('loops', bench.quick ? 1 : 5) : 1;
      for (const track of tracks) await track.connect(loops);
    }
    report(bench, tracks);
  } finally {
    await Promise.all(tracks.map((track) => track.stop()));
    scratch.remove();
  }
}

/** The median of the later half of its connections, when Java too is warm. */
function warmRate({ connections }: Track): number {
  return median(connections.slice(connections.length >> 1).map(({ rate }) => rate));
}

function report(bench: Bench, tracks: readonly Track[]): void {
  const rows = tracks[0]!.connections.map((_, index) => ({
    Connection: index + 1,
    ...Object.fromEntries(tracks.map(({ subject, connections }) => [subject.name, connections[index]!.rate])),
  }));
  bench.table('Responses a second', rows);
  bench.table(
    'Summary',
    tracks.map((track) => summary(track, tracks)),
  );
}

function summary(track: Track, tracks: readonly Track[]): Row {
  const { subject, connections, refusals, peakBytes } = track;
  const [first, last] = [connections[0]!.rate, connections.at(-1)!.rate];
  const megabytes = peakBytes && peakBytes / 2 ** 20;
  const row: Row = {
    Subject: subject.name,
    First: first,
    Last: last,
    Warm: warmRate(track),
    'CPU µs each': median(connections.map(({ cpuMicroseconds }) => cpuMicroseconds)) || undefined,
    'Peak MB': megabytes,
    Refusals: refusals,
  };
  if (subject.kind !== 'flowprism') return row;
  const missed = megabytes! < GOALS.megabytes ? [] : [`${GOALS.megabytes} MB`];
  for (const peer of tracks) {
    const { kind, name } = peer.subject;
    if (kind !== 'relay' && kind !== 'other') continue;
    const label = `x ${kind === 'relay' ? kind : name}`;
    row[`First ${label}`] = first / warmRate(peer);
    row[`Last ${label}`] = last / warmRate(peer);
    if (Math.min(first, last) < GOALS[kind] * warmRate(peer)) missed.push(`${GOALS[kind]} ${label}`);
  }
  return { ...row, 'Short of': missed.join(', ') };
}

/** What stands between the switches and the controller, and how to start it. */
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { Daemon, ProxyProcess } from '@flowprism/lab';
import { OF10, OF13 } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';
import type { Bench } from '../harness/index.ts';

export interface Build {
  readonly kind: 'flowprism';
  readonly name: string;
  readonly version: Version;
  readonly strategy: 'flat' | 'pipeline';
  /** The command line of another build than this one. */
  readonly program?: string[];
}

export type Subject =
  | Build
  | ({ readonly name: string; readonly version: Version } & (
      | { readonly kind: 'direct' | 'relay' }
      | {
          readonly kind: 'other';
          readonly host: string;
          readonly port: number;
          readonly controllerPort: number;
        }
    ));

const wire = (version: Version) => (version === OF10 ? '1.0' : '1.3');

function build(strategy: Build['strategy'], version: Version): Build {
  return { name: `flowprism ${strategy} ${wire(version)}`, kind: 'flowprism', version, strategy };
}

export const FLAT_10 = build('flat', OF10);
export const FLAT_13 = build('flat', OF13);
export const PIPELINE = build('pipeline', OF13);
export const FLOWPRISMS = [FLAT_10, FLAT_13, PIPELINE];

export function ceiling(kind: 'direct' | 'relay', version: Version): Subject {
  return { name: `${kind === 'relay' ? 'byte relay' : kind} ${wire(version)}`, kind, version };
}

/** `--other=NAME,HOST:PORT,CONTROLLER_PORT`: a 1.0 proxy that is running, and sends its traffic to that loopback port. */
export function others(bench: Bench): Subject[] {
  return bench.options('other').map((value) => {
    const [, name, host, port, controllerPort] = /^([^,]+),([^:]+):(\d+),(\d+)$/.exec(value) ?? [];
    if (!name || !host) throw new Error(`--other=${value}: write --other=NAME,HOST:PORT,CONTROLLER_PORT`);
    return {
      name,
      kind: 'other',
      version: OF10,
      host,
      port: Number(port),
      controllerPort: Number(controllerPort),
    };
  });
}

/** `--baseline=[NODE,]PATH/dist/cli.js`: other builds of flowprism, each set up like each of `builds`. */
export function baselines(bench: Bench, builds: readonly Build[]): Build[] {
  return bench.options('baseline').flatMap((value, index) => {
    const words = value.split(',');
    if (!existsSync(words.at(-1)!)) throw new Error(`--baseline: there is no file ${words.at(-1)}`);
    const program = words.length > 1 ? words : [process.execPath, value];
    const label = `baseline${index > 0 ? index + 1 : ''}`;
    return builds.map((each) => ({ ...each, name: each.name.replace('flowprism', label), program }));
  });
}

/** `--only=WORD,...` keeps the subjects whose name, less its spaces and dots, has one of the words: `flat10`. */
export function chosen<Kind extends Subject>(bench: Bench, subjects: readonly Kind[]): Kind[] {
  const bare = (text: string) => text.toLowerCase().replace(/[ .]/g, '');
  const words = bench.list('only') ?? [''];
  const kept = subjects.filter(({ name }) => words.some((word) => bare(name).includes(bare(word))));
  if (kept.length === 0)
    throw new Error(`--only names none of ${subjects.map(({ name }) => bare(name)).join(', ')}`);
  return kept;
}

/** The port that the controller must listen on; 0 for any. */
export const controllerPortOf = (subject: Subject) => (subject.kind === 'other' ? subject.controllerPort : 0);

/** A subject that switches can connect to. */
export interface Running {
  readonly host: string;
  readonly port: number;
  /** Unknown for a proxy that was not started here. */
  readonly pid?: number;
  readonly proxy?: ProxyProcess;
  stop(): Promise<unknown>;
}

/** `slices` are the files for flowprism. */
export async function launch(
  bench: Bench,
  subject: Subject,
  controllerPort: number,
  slices: Record<string, string>,
): Promise<Running> {
  const idle = { host: '127.0.0.1', stop: () => Promise.resolve() };
  if (subject.kind === 'other') return { ...idle, host: subject.host, port: subject.port };
  if (subject.kind === 'flowprism') {
    const { program = bench.flowprism, strategy } = subject;
    const proxy = await new ProxyProcess({ program, slices, strategy }).start();
    return { ...idle, port: proxy.port, pid: proxy.daemon.pid, proxy, stop: () => proxy.stop() };
  }
  if (subject.kind === 'direct') return { ...idle, port: controllerPort };
  const script = fileURLToPath(new URL('relay.js', import.meta.url));
  const relay = new Daemon([process.execPath, script, String(controllerPort)]);
  const port = Number((await relay.waitFor(/port (\d+)\n/))[1]);
  return { ...idle, port, pid: relay.pid, stop: () => relay.stop() };
}

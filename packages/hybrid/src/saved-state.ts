/** What the controller remembers across a restart. The rules are not here: it reads those from the switches. */
import type { Dpid } from '@flowprism/policy';
import { readPathDocument } from './config/path-spec.ts';
import type { PathDocument } from './config/path-spec.ts';
import type { Network } from './network.ts';
import type { Paths } from './paths/paths.ts';
import type { HostAddress } from './discovery/station.ts';

/** The parts of the controller that are saved. */
interface Remembered extends Pick<Network, 'log' | 'hosts'> {
  readonly paths: Paths;
  readonly ready: boolean;
  readonly swept: boolean;
  readonly knownSwitches: string[];
}

export interface Store {
  load(): Promise<string | undefined>;
  save(text: string): Promise<void>;
}

const VERSION = 1;

export interface SavedState {
  /** The switches to wait for, since a tree built without one of them may loop through it. */
  readonly switches: readonly Dpid[];
  readonly hosts: readonly HostAddress[];
  /** The paths that came through the API. */
  readonly paths: readonly PathDocument[];
  /** Path names with their selected route, where that is not the first. */
  readonly selected: readonly (readonly [string, number])[];
}

const NOTHING_SAVED: SavedState = { switches: [], hosts: [], paths: [], selected: [] };

function writeState(state: SavedState): string {
  return JSON.stringify({ version: VERSION, ...state });
}

function readState(text: string): SavedState {
  const { version, ...state } = JSON.parse(text) as SavedState & { version: unknown };
  if (version !== VERSION)
    throw new Error(`its format is version ${String(version)}, and this release reads ${VERSION}`);
  const missing = Object.keys(NOTHING_SAVED).find((key) => !Array.isArray(state[key as keyof SavedState]));
  if (missing) throw new Error(`it has no list of ${missing}`);
  return state;
}

/** Loads the state once, and from then on stores it whenever it differs. */
export class Memory {
  /** What was found at the start, once it is read. */
  saved?: SavedState;
  readonly loaded: Promise<void>;
  private markLoaded!: () => void;
  private unreadable?: string;
  private unwritable?: string;
  private written?: string;
  private work: Promise<void> = Promise.resolve();

  constructor(
    private readonly controller: Remembered,
    private readonly store?: Store,
  ) {
    this.loaded = new Promise((resolve) => (this.markLoaded = resolve));
  }

  get problems(): string[] {
    return [this.unreadable, this.unwritable].filter((problem) => problem !== undefined);
  }

  async load(): Promise<void> {
    const { paths, log } = this.controller;
    try {
      this.written = await this.store?.load();
      const saved = this.written === undefined ? NOTHING_SAVED : readState(this.written);
      paths.replaceAll('api', saved.paths.map(readPathDocument), true);
      for (const [name, route] of saved.selected) paths.reselect(name, route);
      this.saved = saved;
    } catch (error) {
      this.unreadable = `the saved state cannot be read, and is left as it is: ${(error as Error).message}; mend or delete it, and restart`;
      log.error(this.unreadable);
      this.saved = NOTHING_SAVED;
    }
    this.markLoaded();
  }

  save(): Promise<void> {
    const write = async () => {
      await this.loaded;
      if (this.unreadable) throw new Error(this.unreadable);
      const text = writeState(this.current());
      if (text !== this.written) await this.store?.save(text);
      this.written = text;
      this.unwritable = undefined;
    };
    return (this.work = this.work.then(write, write));
  }

  async saveQuietly(): Promise<void> {
    if (!this.saved || this.unreadable) return;
    await this.save().catch((error: Error) => {
      const problem = `the state cannot be saved: ${error.message}`;
      if (!this.unwritable) this.controller.log.error(problem);
      this.unwritable = problem;
    });
  }

  private current(): SavedState {
    const { ready, swept, knownSwitches, hosts, paths } = this.controller;
    const all = paths.all();
    return {
      switches: ready ? knownSwitches.sort() : this.saved!.switches,
      hosts: swept ? hosts.all().map(({ ip, vlan }) => ({ ip, vlan })) : this.saved!.hosts,
      paths: all.filter(({ origin }) => origin === 'api').map(({ spec }) => spec.document),
      selected: all
        .filter(({ preferred }) => preferred > 0)
        .map(({ spec, preferred }) => [spec.name, preferred]),
    };
  }
}

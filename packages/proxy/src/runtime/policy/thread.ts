import { Worker } from 'node:worker_threads';
import type { Millis } from '../../engine/time.ts';
import type { Job } from './jobs.ts';
import { errorOf, incoming, outgoing } from './messages.ts';
import type { Reply, Request } from './messages.ts';

/** The thread holds what makes the next edit quick. The longer that took to work out, the longer it stays. */
const IDLE = { leastMs: 5_000, mostMs: 600_000, timesLongestJob: 50 };

/** The thread ended before it had answered. */
export class ThreadFailure extends Error {
  readonly statusCode = 503;
}

export interface RunOptions {
  /** Buffers of the input that the caller has no more use for. The others are copied. */
  readonly given?: Iterable<Buffer | undefined>;
  /** Hears how long the thread worked on it. */
  readonly took?: (ms: Millis) => void;
}

/**
 * Parses, edits and compiles slice files away from the switches, one job at a time and in the order asked.
 * The thread starts with the first job, and ends when it has been idle for a while.
 */
export class PolicyThread {
  #worker: Worker | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #settle: ((reply: Reply | ThreadFailure) => void) | undefined;
  #longest: Millis = 0;
  #idle: NodeJS.Timeout | undefined;
  #closed = false;

  run<Input, Output>(job: Job<Input, Output>, input: Input, options: RunOptions = {}): Promise<Output> {
    const run = () => this.#run(job, input, options);
    return (this.#last = this.#last.then(run, run));
  }

  /** Starts the thread for a job that is likely to come. */
  warm(): void {
    if (this.#worker || this.#closed) return;
    (this.#worker = this.#launch()).unref();
    this.#rest(0);
  }

  /** Refuses further jobs. The one under way may be writing files, so it is left to finish. */
  close(): void {
    this.#closed = true;
    if (!this.#settle) this.#stop();
  }

  async #run<Input, Output>(job: Job<Input, Output>, input: Input, options: RunOptions): Promise<Output> {
    if (this.#closed) throw new ThreadFailure('the proxy is stopping');
    const worker = (this.#worker ??= this.#launch());
    const given = new Set<unknown>(options.given);
    worker.postMessage(...outgoing<Request>({ job: job.name, input }, (bytes) => given.has(bytes)));
    clearTimeout(this.#idle);
    worker.ref();
    const reply = await new Promise<Reply | ThreadFailure>((resolve) => (this.#settle = resolve));
    this.#settle = undefined;
    if (reply instanceof ThreadFailure) throw reply;
    worker.unref();
    this.#rest(reply.took);
    options.took?.(reply.took);
    if (reply.thrown) throw errorOf(job, reply.thrown);
    return incoming(reply.output as Output);
  }

  #launch(): Worker {
    const worker = startWorker();
    const fail = (cause: string) => {
      if (this.#worker !== worker) return;
      this.#stop();
      this.#settle?.(new ThreadFailure(`the thread that reads the slice files ${cause}`));
    };
    worker.on('message', (reply: Reply) => this.#settle?.(reply));
    worker.on('exit', (code) => fail(`ended with status ${code}`));
    worker.on('error', ({ code, message }: NodeJS.ErrnoException) =>
      fail(
        code === 'ERR_WORKER_OUT_OF_MEMORY'
          ? 'ran out of memory; shorten them, or raise --max-old-space-size in NODE_OPTIONS'
          : `failed: ${message}`,
      ),
    );
    return worker;
  }

  #rest(took: Millis): void {
    if (this.#closed) return this.#stop();
    this.#longest = Math.max(this.#longest, took);
    const wait = Math.min(IDLE.mostMs, Math.max(IDLE.leastMs, IDLE.timesLongestJob * this.#longest));
    this.#idle = setTimeout(() => this.#stop(), wait).unref();
  }

  #stop(): void {
    clearTimeout(this.#idle);
    void this.#worker?.terminate();
    this.#worker = undefined;
    this.#longest = 0;
  }
}

/** The entry is cli/policy-thread.ts, which scripts/build.js puts beside the bundle's other files. */
function startWorker(): Worker {
  const here = import.meta.url;
  if (!here.endsWith('.ts')) return new Worker(new URL('policy-thread.js', here));
  // From the sources: a thread does not inherit the loader that reads them.
  const [entry, loader] = [
    new URL('../../cli/policy-thread.ts', here).href,
    import.meta.resolve('tsx/esm/api'),
  ];
  const load = `import(${JSON.stringify(loader)}).then(({ register }) => (register(), import(${JSON.stringify(entry)})))`;
  return new Worker(load, { eval: true, execArgv: [] });
}

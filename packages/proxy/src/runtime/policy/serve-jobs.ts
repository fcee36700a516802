import type { MessagePort } from 'node:worker_threads';
import { now } from '../../engine/time.ts';
import { newCompiler } from './jobs.ts';
import type { Job } from './jobs.ts';
import { incoming, outgoing, thrownOf } from './messages.ts';
import type { Reply, Request } from './messages.ts';

/** The policy thread's side of `PolicyThread`. A job must not keep the Buffers that it returns. */
export function serveJobs(port: MessagePort, jobs: readonly Job<never, unknown>[]): void {
  const compile = newCompiler();
  port.on('message', ({ job: name, input }: Request) => {
    const started = now();
    const job = jobs.find((each) => each.name === name);
    if (!job) throw new Error(`there is no job "${name}"; list it in cli/policy-thread.ts`);
    let outcome: Omit<Reply, 'took'>;
    try {
      outcome = { output: job.run(incoming(input) as never, compile) };
    } catch (error) {
      outcome = { thrown: thrownOf(job, error) };
    }
    port.postMessage(...outgoing<Reply>({ ...outcome, took: now() - started }, () => true));
  });
}

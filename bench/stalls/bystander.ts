import { fork } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import type { Version } from '@flowprism/openflow';
import type { Calls } from './bystander-process.ts';

const PATIENCE_MS = 120_000;

/** Runs bystander-process.ts, and calls it, one call at a time. */
export class Bystander {
  private constructor(private readonly child: ChildProcess) {}

  static async start(version: Version): Promise<Bystander> {
    const bystander = new Bystander(
      fork(new URL('bystander-process.ts', import.meta.url), [String(version)]),
    );
    await bystander.#reply();
    return bystander;
  }

  call<Name extends keyof Calls>(name: Name, ...args: Parameters<Calls[Name]>) {
    this.child.send([name, ...args]);
    return this.#reply() as Promise<Awaited<ReturnType<Calls[Name]>>>;
  }

  stop(): void {
    this.child.kill();
  }

  async #reply(): Promise<unknown> {
    const reply = once(this.child, 'message', { signal: AbortSignal.timeout(PATIENCE_MS) });
    const [{ value }] = (await reply.catch((cause: unknown) => {
      throw new Error('the bystander gets no answers any more', { cause });
    })) as [{ value: unknown }];
    return value;
  }
}

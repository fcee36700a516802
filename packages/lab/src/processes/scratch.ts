import { spawn } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** A socket's path has at most 107 bytes, and a lab hides /run, so not every TMPDIR will do. */
export function scratchRoot(): string {
  const folder = tmpdir();
  return folder.length <= 24 && !/^(\/var)?\/run(\/|$)/.test(folder) ? folder : '/tmp';
}

/** A temporary folder that goes when this process does, however it ends. */
export class Scratch {
  readonly path = mkdtempSync(join(scratchRoot(), 'flowprism-'));
  // The pipe closes when this process ends. The pause lets tethered daemons die first.
  private readonly janitor = spawn('sh', ['-c', 'read -r _; sleep 0.2; rm -rf -- "$0"', this.path], {
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });

  constructor() {
    this.janitor.unref();
    (this.janitor.stdin as Socket).unref();
  }

  remove(): void {
    rmSync(this.path, { recursive: true, force: true, maxRetries: 3 });
    this.janitor.kill('SIGKILL');
  }
}

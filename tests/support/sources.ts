import { cpSync, existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { run } from '@flowprism/lab';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Fills a folder with what a fresh clone would hold, changes that are not yet committed included. */
export async function copySources(copy: string): Promise<string> {
  const files = await run(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: ROOT,
  });
  for (const file of files.split('\0').filter((file) => file && existsSync(join(ROOT, file)))) {
    cpSync(join(ROOT, file), join(copy, file));
  }
  return copy;
}

/** Runs npm, which asks the configured registry for what its cache lacks. */
export const npm = (cwd: string, ...args: string[]) =>
  run(['npm', ...args], {
    cwd,
    timeoutMs: 280_000,
    env: { npm_config_audit: 'false', npm_config_fund: 'false', npm_config_prefer_offline: 'true' },
  });

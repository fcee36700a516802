// What every npm script does first. Only Node's own modules exist until `install` has run.
import { spawn, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { fileURLToPath } from 'node:url';

const PNPM = 'pnpm@10.34.10';
const STAMP = 'node_modules/.flowprism-lockfile';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));

export function fail(message, code = 1) {
  console.error(message);
  process.exit(code);
}

/** Runs a step and tells whether it succeeded. It writes to standard error, which keeps standard output for results. */
export function step(program, args, env = {}) {
  return spawnSync(program, args, { stdio: ['ignore', 2, 2], env: { ...process.env, ...env } }).status === 0;
}

function install() {
  const lockfile = createHash('sha256').update(readFileSync('pnpm-lock.yaml')).digest('hex');
  if (existsSync(STAMP) && readFileSync(STAMP, 'utf8') === lockfile) return;
  console.error(`Installing dependencies with ${PNPM} ...`);
  const flags = ['--frozen-lockfile', '--prod=false', '--config.confirmModulesPurge=false'];
  if (!step('npx', ['-y', PNPM, 'install', ...flags]))
    fail('The dependencies could not be installed; see above.');
  writeFileSync(STAMP, lockfile);
}

export function installAndBuild() {
  const [major, minor] = process.versions.node.split('.').map(Number);
  if (major < 20 || (major === 20 && minor < 19))
    fail(`flowprism needs Node 20.19 or later; this is ${process.version}.`);
  install();
  if (!step(process.execPath, ['scripts/build.js'])) fail('The build failed; see above.');
}

/** The folders in `parent` that hold a file of this name. */
export function foldersWith(parent, file) {
  return readdirSync(parent).filter((name) => existsSync(`${parent}/${name}/${file}`));
}

/** Runs a TypeScript program in this one's place: it gets the signals, and decides the exit code. */
export function handOver(file, args) {
  const child = spawn(process.execPath, ['--import=tsx', file, ...args], { stdio: 'inherit' });
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => child.kill(signal));
  child.on('exit', (code, signal) => process.exit(code ?? 128 + constants.signals[signal]));
}

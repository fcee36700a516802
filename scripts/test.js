// npm test [-- PATH...]. With a path it runs those tests alone, and no lint.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { getTools } from './system-packages.js';
import { fail, installAndBuild, step } from './workspace.js';

const JOBS = 2;
const FILE_SECONDS = 300;

function testFiles(path) {
  if (!existsSync(path)) fail(`There is no test file or folder ${path}.`, 2);
  if (!statSync(path).isDirectory()) return [path];
  return readdirSync(path, { withFileTypes: true }).flatMap((entry) => {
    if (entry.isDirectory()) return entry.name === 'node_modules' ? [] : testFiles(join(path, entry.name));
    return entry.name.endsWith('.test.ts') ? [join(path, entry.name)] : [];
  });
}

/**
 * Runs one file, and prints a line for it, or all but its passes if it failed. The counts are tap's own.
 * `tap run` is not used: it loads its hooks into every Node process that a test starts, the proxy included.
 */
async function runFile(file) {
  const started = performance.now();
  const child = spawn(process.execPath, ['--import=tsx', file], {
    stdio: ['ignore', 'pipe', 'pipe'],
    env: { TAP_TIMEOUT: String(FILE_SECONDS), ...process.env },
    timeout: (FILE_SECONDS + 30) * 1000,
    killSignal: 'SIGKILL',
  });
  const [report, errors, [code]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ]);
  const summary = report.match(/^# \{ total.*/gm)?.at(-1) ?? '';
  const count = (kind) => Number(new RegExp(`${kind}: (\\d+)`).exec(summary)?.[1] ?? 0);
  // A file that broke off, or that tested nothing, has failed whatever it counted.
  const failed = Math.max(count('fail'), Number(code !== 0 || count('total') === 0));
  if (failed) console.log(report.replace(/^\s*ok .*\n/gm, '') + errors);
  console.log(`${failed ? 'FAIL' : 'ok  '} ${file} (${((performance.now() - started) / 1000).toFixed(1)} s)`);
  const skips = [...report.matchAll(/^\s*ok \d+ - (.*) # SKIP(.*)/gm)].map(
    ([, name, why]) => `${file}: ${name}:${why}`,
  );
  // The end of a long log is all that some CI systems show, so the causes are repeated there.
  const causes = [...report.matchAll(/^\s*not ok \d+ - (.{0,400})/gm)]
    .slice(0, 4)
    .map(([, what]) => `  ${what}`);
  return { file, causes, passed: count('pass'), failed, skipped: count('skip') + count('todo'), skips };
}

const paths = process.argv.slice(2);
// The end-to-end tests take longest, so they go first.
const files = (paths.length > 0 ? paths : ['tests', 'packages']).flatMap(testFiles);
if (files.length === 0) fail(`There are no tests in ${paths.join(', ')}.`, 2);

installAndBuild();
getTools();
const results = [];
if (paths.length === 0 && !step('npm', ['run', 'lint'])) results.push({ file: 'npm run lint', failed: 1 });
const job = async () => {
  while (files.length > 0) results.push(await runFile(files.shift()));
};
await Promise.all(Array.from({ length: JOBS }, job));

const total = (kind) => results.reduce((sum, result) => sum + (result[kind] ?? 0), 0);
const list = (title, lines) => lines.length > 0 && console.log(`\n${title}:\n  ${lines.join('\n  ')}`);
list(
  process.env.CI ? 'Skipped, which under CI is a failure' : 'Skipped',
  results.flatMap(({ skips }) => skips ?? []),
);
list(
  'Failed',
  results.filter(({ failed }) => failed).flatMap(({ file, causes = [] }) => [file, ...causes]),
);
console.log(`\n${total('passed')} passed, ${total('failed')} failed, ${total('skipped')} skipped`);
process.exitCode = total('failed') > 0 || (process.env.CI && total('skipped') > 0) ? 1 : 0;

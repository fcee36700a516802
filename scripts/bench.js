// npm run bench [-- SUITE OPTIONS]
import { getToolsFor } from './system-packages.js';
import { fail, foldersWith, handOver, installAndBuild } from './workspace.js';

const suites = foldersWith('bench', 'index.ts').filter((name) => name !== 'harness');
const usage = `Usage: npm run bench -- [${suites.join('|')}] [--quick] [--json] [PART...]

Prints tables, or with --json one JSON document, and keeps the results in bench/results/.
--quick makes short runs, which show that a suite works and no more.`;
const args = process.argv.slice(2);
if (args[0] === '--help') fail(usage, 0);
const named = args[0] && !args[0].startsWith('-');
const name = named ? args.shift() : 'throughput';
if (!suites.includes(name)) fail(`There is no suite named ${name}.\n${usage}`, 2);
if (!named)
  console.error(
    `Other suites, for npm run bench -- NAME: ${suites.filter((other) => other !== name).join(', ')}`,
  );

installAndBuild();
getToolsFor(`bench/${name}`);
handOver('bench/harness/main.ts', [name, ...args]);

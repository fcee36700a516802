// npm run demo [-- NAME ARGUMENTS]
import { getToolsFor } from './system-packages.js';
import { fail, foldersWith, handOver, installAndBuild } from './workspace.js';

const demos = foldersWith('examples', 'demo.ts');
const usage = `Usage: npm run demo -- [${demos.join('|')}]`;
const args = process.argv.slice(2);
if (args[0] === '--help') fail(usage, 0);
const name = args[0] && !args[0].startsWith('-') ? args.shift() : 'two-slices';
if (!demos.includes(name)) fail(`There is no demo named ${name}.\n${usage}`, 2);

installAndBuild();
getToolsFor(`examples/${name}`);
handOver(`examples/${name}/demo.ts`, args);

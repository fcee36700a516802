/* What the pages name outside the blocks that are run: commands within sentences, benchmarks, and excused lines. */
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { attempt, run } from '@flowprism/lab';
import t from 'tap';
import { FLOWPRISM, ROOT } from '../support/index.ts';
import { NOT_RUN } from './not-run.ts';
import { type Block, commandsOf, isShell, PAGES, readPage, withoutComment } from './page.ts';

const { scripts } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
const DATA_LANGUAGES = ['yaml', 'json', 'ts', 'js', 'python', 'xml', 'text', 'mermaid'];
const PROGRAM = /^(\$|sudo|flowprism|dist\/cli\.js|npm|npx|node|curl|ovs-\w+|etcd|fvctl|openssl|systemctl) /m;
/** The first line of a journal file, which only looks like a command. */
const JOURNAL_HEADER = /^flowprism journal \d+$/;

const isName = (word = '') => /^[a-z][\w-]*$/.test(word);
const absent = (path: string) => (existsSync(join(ROOT, path)) ? undefined : `there is no ${path}`);
const hidesCommands = (block: Block) =>
  !isShell(block) && (block.language ? !DATA_LANGUAGES.includes(block.language) : PROGRAM.test(block.text));

const helps = new Map<string, Promise<string>>();
function helpOf(path: string[]): Promise<string> {
  if (!helps.has(path.join())) helps.set(path.join(), run([...FLOWPRISM, ...path, '--help']));
  return helps.get(path.join())!;
}

async function programFault(words: string[], path: string[] = []): Promise<string | undefined> {
  const help = await helpOf(path);
  const [first, ...rest] = words;
  if (isName(first) && help.includes('\nCommands:')) {
    if (new RegExp(`^  ${first}\\b(?!-)`, 'm').test(help.split('\nCommands:')[1]!))
      return programFault(rest, [...path, first!]);
    if (!/^Usage:.* [[<](?!options|command)/.test(help)) return `there is no command ${first}`;
  }
  // After the node come another program's options.
  const options =
    path.at(-1) === 'exec' ? [] : words.flatMap((word) => /^\[?(--[\w-]+)/.exec(word)?.[1] ?? []);
  const unknown = options.find((option) => !new RegExp(`^  (-\\w, )?${option}[ ,]`, 'm').test(help));
  return unknown && `there is no option ${unknown}`;
}

async function benchFault([suite, ...args]: string[]): Promise<string | undefined> {
  if (!isName(suite)) return undefined;
  const parts = args.filter(isName);
  const missing = absent(`bench/${suite}/index.ts`);
  if (missing || parts.length === 0) return missing;
  // A suite names the first part that it lacks, before it runs any.
  const argv = [process.execPath, '--import=tsx', 'bench/harness/main.ts', suite!, ...parts, 'none'];
  const { stderr } = await attempt(argv, { cwd: ROOT });
  return stderr.includes('no part named none;')
    ? undefined
    : (/has no part named \S+/.exec(stderr)?.[0] ?? stderr);
}

async function faultOf(code: string): Promise<string | undefined> {
  const [program, ...words] = code.replace(/^(sudo |\w+=\S+ )+| \| .*/g, '').split(/\s+/);
  if (program === 'flowprism' || program === 'dist/cli.js') return programFault(words);
  if (!['npm', 'node', 'python3'].includes(program!)) return undefined;
  const [script, , ...args] = words.slice(1);
  if (words[0] === 'run' && !(script! in scripts)) return `there is no script ${script}`;
  if (script === 'bench') return benchFault(args);
  if (script === 'demo') return isName(args[0]) ? absent(`examples/${args[0]}/demo.ts`) : undefined;
  return words
    .filter((word) => /^[a-z]+\/[^A-Z]*$/.test(word))
    .map(absent)
    .find(Boolean);
}

const pages = await Promise.all(PAGES.map((file) => readPage(file)));

t.test('commands within sentences name what exists', async (t) => {
  for (const { file, inline } of pages) {
    const faults = [];
    for (const code of inline.filter((each) => !JOURNAL_HEADER.test(each))) {
      const fault = await faultOf(code);
      if (fault) faults.push(`${code}: ${fault}`);
    }
    t.same(faults, [], file);
  }
});

t.test('a wrong name is noticed', async (t) => {
  for (const [code, fault] of [
    ['flowprism stats', /no command stats/],
    ['sudo flowprism routes rule', /no command rule/],
    ['flowprism lab up FILE --detached', /no option --detached/],
    ['npm run serve', /no script serve/],
    ['npm run demo -- campus', /no examples\/campus/],
    ['npm run bench -- speed', /no bench\/speed/],
    ['npm run bench -- qos routing rerouting', /no part named rerouting/],
    ['SEED=1 npm test -- tests/nothing', /no tests\/nothing/],
  ] as const) {
    t.match(await faultOf(code), fault, code);
  }
});

t.test('no command escapes the pages’ tests', async (t) => {
  for (const { file, blocks } of pages)
    t.same(blocks.filter(hidesCommands), [], `${file} marks its commands as sh or console`);
  for (const { page, command } of NOT_RUN) {
    const commands = pages
      .find(({ file }) => file === page)!
      .blocks.filter(isShell)
      .flatMap(commandsOf);
    t.ok(commands.map(({ text }) => withoutComment(text)).includes(command), `${page} still has ${command}`);
  }
  const { blocks } = await readPage(
    'new.md',
    '    npm start\n\n```zsh\nls\n```\n\n- Item\n\n  ```sh\n  ls\n  ```',
  );
  t.same(blocks.map(hidesCommands), [true, true, false]);
});

t.test('a block is split where the shell would prompt again', async (t) => {
  const commands = ['a \\\n  b &', 'cat <<EOF\nx\n\nEOF', "echo 'one\ntwo' # it's a comment", 'c |\n  d'];
  t.same(
    commandsOf({ line: 1, language: 'sh', text: `# first\n${commands.join('\n\n')}` }),
    commands.map((text) => ({ text })),
  );
  t.same(commandsOf({ line: 1, language: 'console', text: '$ a\none\n$ b' }), [
    { text: 'a', shown: 'one\n' },
    { text: 'b', shown: '' },
  ]);
  t.throws(() => commandsOf({ line: 1, language: 'sh', text: 'attach <bridge>' }), /no whole shell command/);
});

// The repository's own ESLint settings, on small trees that break the layout.
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { ESLint } from 'eslint';
import t from 'tap';
import ts from 'typescript-eslint';
import config from '../../eslint.config.js';

const LAYOUT_RULE = /^(?:imports\/|no-restricted-)/;

/** `files` are below packages/. Returns what the layout's rules say of them. */
async function faults(t, files: Record<string, string>) {
  const cwd = t.testdir();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(cwd, 'packages', name)), { recursive: true });
    writeFileSync(join(cwd, 'packages', name), text);
  }
  const overrideConfig = [...config, ts.configs.disableTypeChecked];
  const results = await new ESLint({ cwd, overrideConfigFile: true, overrideConfig }).lintFiles('packages');
  return results.flatMap(({ filePath, messages }) =>
    messages
      .filter(({ ruleId, fatal }) => fatal || LAYOUT_RULE.test(ruleId))
      .map(({ line, message }) => `${filePath.slice(`${cwd}/packages/`.length)}:${line} ${message}`),
  );
}

t.test('a circle fails, though it is made of a type, a re-export and a late import', async (t) => {
  const found = await faults(t, {
    'hybrid/src/a.ts': "import './leaf.ts';\nimport type { B } from './deep/b.ts';",
    'hybrid/src/deep/b.ts': "export type { B } from '../c.ts';",
    'hybrid/src/c.ts': "await import('./a.ts');",
    'hybrid/src/leaf.ts': "// import './a.ts';",
    'hybrid/src/user.ts': "import './a.ts';\nimport './leaf.ts';",
  });
  t.equal(found.length, 3);
  t.match(found, [/a.ts:2 .*: deep\/b.ts > c.ts > a.ts\./, /c.ts:1 .*comes back/, /b.ts:1 .*comes back/]);
});

t.test('each folder of the proxy may import those below it, and none above', async (t) => {
  const order = ['cli', 'features', 'admin', 'runtime', 'engine'];
  const text = order.map((other) => `import type { A } from '../${other}/leaf.ts';\n`).join('');
  const found = await faults(t, Object.fromEntries(order.map((own) => [`proxy/src/${own}/a.ts`, text])));
  const wanted = order.flatMap((own, place) =>
    order.slice(0, place).map((other, i) => `proxy/src/${own}/a.ts:${i + 1} ${own} may not import ${other}`),
  );
  t.same(found.map((line) => line.split(': ')[0]).sort(), wanted.sort());
});

for (const [file, text, message] of [
  ['proxy/src/engine/a.ts', "import 'node:fs';", /does no I\/O/],
  ['proxy/src/engine/a.ts', "import { pino } from 'pino';", /does no I\/O/],
  ['proxy/src/engine/a.ts', 'setTimeout(() => {});', /does no I\/O/],
  ['proxy/src/engine/tables/a.ts', "import '../flows/b.ts';", /tables may not import flows/],
  ['proxy/src/engine/a.ts', "import './wire/b.ts';", /a.ts may not import wire/],
  ['proxy/src/runtime/a.ts', "import '../index.ts';", /runtime may not import index.ts/],
  ['proxy/src/admin/a.ts', "import type { A } from '@flowprism/hybrid';", /only: openflow, policy/],
  ['console/src/a.tsx', "import type { A } from '@flowprism/proxy';", /only: proxy\/api/],
  ['console/src/a.tsx', "import type { A } from '../../proxy/src/admin/api.ts';", /by its name/],
  ['openflow/src/a.ts', "import '@flowprism/policy';", /only: itself/],
  ['policy/src/a.ts', "import 'node:net';", /I\/O/],
] as const) {
  t.test(`${file} may not say ${text}`, async (t) => t.match(await faults(t, { [file]: text }), [message]));
}

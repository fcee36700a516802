import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';
import imports from './scripts/eslint-imports.js';

const PROXY = 'packages/proxy/src';
const sockets = ['net', 'tls', 'dgram', 'http', 'https', 'child_process'];

/** Holds some files to the packages that they may use, and keeps other modules from them. */
function mayImport(files, packages, ...forbidden) {
  const patterns = [
    {
      regex: `^@flowprism/(?!(?:${packages.join('|')})$)`,
      message: `Of our packages, this one may import only: ${packages.join(', ') || 'itself'}.`,
    },
    { regex: '^\\.\\./.*/src/', message: 'Import another package by its name.' },
    ...forbidden,
  ];
  return { files, rules: { 'no-restricted-imports': ['error', { patterns }] } };
}

const without = (modules) => ({
  regex: `^(?:node:)?(?:${modules.join('|')})$`,
  message: 'Do I/O further up.',
});
// prettier-ignore
const ORDERS = {
  [PROXY]: ['*', 'cli', 'features', 'admin', 'runtime', 'engine'],
  [`${PROXY}/engine`]: [
    'dispatch', 'requests', 'recovery', 'packets', 'flows', 'actions', 'strategies', 'tables', 'virtual', 'datapath',
    'journal', 'wire', '*',
  ],
};
const NO_IO = 'The engine does no I/O: messages and the time go in, and messages come out.';

const layers = [
  mayImport(['packages/openflow/src/**'], [], without([...sockets, 'fs', 'fs/promises'])),
  mayImport(['packages/policy/src/**'], ['openflow'], without(sockets)),
  mayImport(['packages/{hybrid,lab}/src/**'], ['openflow', 'policy']),
  mayImport(['packages/console/src/**/*.{ts,tsx}'], ['proxy/api']),
  mayImport([`${PROXY}/**`], ['openflow', 'policy', 'hybrid', 'lab']),
  mayImport([`${PROXY}/{admin,runtime}/**`], ['openflow', 'policy']),
  // Whoever compiles slice files must know all their keys.
  mayImport([`${PROXY}/runtime/policy/sections.ts`], ['policy', 'hybrid']),
  mayImport(
    [`${PROXY}/engine/**`],
    ['openflow', 'policy'],
    {
      regex: '^(?!\\.|@flowprism/|pino$|node:(?:assert|buffer|crypto|util|zlib)\\b)',
      message: NO_IO,
    },
    { regex: '^pino$', allowTypeImports: true, message: NO_IO },
  ),
  {
    files: [`${PROXY}/engine/**`],
    rules: {
      'no-restricted-globals': [
        'error',
        ...['console', 'fetch', 'process', 'setImmediate', 'setInterval', 'setTimeout'].map((name) => ({
          name,
          message: NO_IO,
        })),
      ],
    },
  },
  { files: ['packages/*/src/**/*.{ts,tsx}'], plugins: { imports }, rules: { 'imports/no-circle': 'error' } },
  {
    files: [`${PROXY}/**`],
    rules: { 'imports/one-way': ['error', ORDERS] },
  },
];

export default ts.config(
  { ignores: ['dist', '.tap', '.flowprism', '**/node_modules'] },
  js.configs.recommended,
  ts.configs.strict,
  {
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: 'error',
      // Indexed reads are checked by tsc; `!` marks the ones whose bounds the code has settled.
      '@typescript-eslint/no-non-null-assertion': 'off',
      '@typescript-eslint/no-unused-vars': ['error', { argsIgnorePattern: '^_', ignoreRestSiblings: true }],
    },
  },
  {
    files: ['packages/*/src/**/*.{ts,tsx}'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
    },
  },
  layers,
);

import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';

/** Imports point one way. Each package lists the packages that it may use. */
const mayImport = {
  openflow: [],
  policy: ['openflow'],
  hybrid: ['openflow', 'policy'],
  lab: ['openflow', 'policy'],
  proxy: ['openflow', 'policy', 'hybrid', 'lab'],
};
const sockets = ['net', 'tls', 'dgram', 'http', 'https', 'child_process'];
const forbiddenModules = { openflow: [...sockets, 'fs', 'fs/promises'], policy: sockets };

const layers = Object.entries(mayImport).map(([name, allowed]) => ({
  files: [`packages/${name}/src/**`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        paths: (forbiddenModules[name] ?? []).flatMap((module) => [module, `node:${module}`]),
        patterns: [
          {
            group: ['@flowprism/*', ...allowed.map((other) => `!@flowprism/${other}`)],
            message: `${name} may import only: ${allowed.join(', ') || 'itself'}.`,
          },
          { regex: '^\\.\\./.*/src/', message: 'Import another package by its name.' },
        ],
      },
    ],
  },
}));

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

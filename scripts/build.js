// Bundles the program into dist/. It runs as `prepare` too, where pnpm is absent: it needs esbuild alone.
import { chmodSync, existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { pinConstants } from './pin-constants.js';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
rmSync('dist', { recursive: true, force: true });

const { outputFiles } = await build({
  entryPoints: {
    cli: 'packages/proxy/src/cli/main.ts',
    'policy-thread': 'packages/proxy/src/cli/policy-thread.ts',
  },
  outdir: 'dist',
  bundle: true,
  // Each command loads only its own code, which keeps start-up short and `serve` small.
  splitting: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  packages: 'external',
  logLevel: 'warning',
  write: false,
});
mkdirSync('dist');
for (const { path, text } of outputFiles) writeFileSync(path, await pinConstants(text));
chmodSync('dist/cli.js', 0o755);

if (existsSync('scripts/build-console.js')) await import('./build-console.js');

// Bundles the web console into dist/console/, with the licences of the libraries inside it.
import { readFileSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';

const SOURCE = 'packages/console/src';

await build({
  entryPoints: [
    { in: `${SOURCE}/main.tsx`, out: 'app' },
    { in: `${SOURCE}/style.css`, out: 'app' },
    `${SOURCE}/index.html`,
    `${SOURCE}/icon.svg`,
  ],
  loader: { '.html': 'copy', '.svg': 'copy' },
  outdir: 'dist/console',
  bundle: true,
  minify: true,
  format: 'esm',
  target: 'es2022',
  logLevel: 'warning',
});

const licences = ['cytoscape', 'preact', 'uplot'].map(
  (name) => `${name}\n\n${readFileSync(`node_modules/${name}/LICENSE`, 'utf8')}`,
);
writeFileSync('dist/console/LICENSES.txt', licences.join('\n\n'));

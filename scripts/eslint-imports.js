// ESLint rules about which file may import which. Imports of types, re-exports and `import()` all count.
import { readFileSync, statSync } from 'node:fs';
import { dirname, relative, resolve, sep } from 'node:path';
import ts from 'typescript';

/** By path. An editor keeps ESLint running, so an entry holds only while the file is unchanged. */
const known = new Map();

/** The relative imports of a text: the file that each names, and where in the text it stands. */
function importsIn(text, file) {
  return ts
    .preProcessFile(text)
    .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
    .map(({ fileName, pos }) => ({ target: resolve(dirname(file), fileName), pos }));
}

function importsOf(file) {
  const stats = statSync(file, { throwIfNoEntry: false });
  if (!stats?.isFile()) return [];
  if (known.get(file)?.changed !== stats.mtimeMs)
    known.set(file, { changed: stats.mtimeMs, imports: importsIn(readFileSync(file, 'utf8'), file) });
  return known.get(file).imports;
}

/** The shortest chain of imports from one file to another, if there is one. `barren` gains the files that have none. */
function chain(from, to, barren) {
  const chains = new Map([[from, [from]]]);
  for (const [file, way] of chains) {
    if (file === to) return way;
    for (const { target } of importsOf(file))
      if (!chains.has(target) && !barren.has(target)) chains.set(target, [...way, target]);
  }
  for (const file of chains.keys()) barren.add(file);
  return undefined;
}

/** A rule that reports each import of which `checker(context)` has something to say. */
function rule(schema, checker) {
  return {
    meta: { type: 'problem', schema },
    create: (context) => ({
      Program() {
        const { sourceCode, filename } = context;
        const check = checker(context);
        for (const { target, pos } of importsIn(sourceCode.text, filename)) {
          const message = check(target);
          if (message) context.report({ loc: sourceCode.getLocFromIndex(pos), message });
        }
      },
    }),
  };
}

const noCircle = rule([], ({ filename }) => {
  const barren = new Set();
  return (target) => {
    const names = chain(target, filename, barren)?.map((file) => relative(dirname(filename), file));
    return names && `This import comes back here: ${names.join(' > ')}. Give the part only what it uses.`;
  };
});

/** Its option gives, for some folders, the folders in them from the top down. Files beside those are `*`. */
const oneWay = rule([{ type: 'object' }], ({ filename, cwd, options: [orders] }) => (target) => {
  for (const [root, order] of Object.entries(orders)) {
    const [own, other] = [filename, target].map((file) => relative(resolve(cwd, root), file).split(sep)[0]);
    const place = (name) => order.indexOf(name.includes('.') ? '*' : name);
    if (own !== '..' && other !== '..' && place(other) < place(own))
      return `${own} may not import ${other}: imports point one way, ${order.join(' > ')}.`;
  }
  return undefined;
});

export default { rules: { 'no-circle': noCircle, 'one-way': oneWay } };

// V8 compiles a module's own `const` into the code that uses it. It reloads and checks a `var` or an import each
// time, and the bundler makes every top-level name one of those. This makes them constants again.
import { transform } from 'esbuild';

const DECLARATION = /^var (?=(\{[^}]*\}|\[[^\]]*\]|[\w$]+) =)/gm;
const CHUNK_IMPORT = /^import \{([^}]*)\} from ("\.\/[^"]+");$/gm;
const EXPORT = /^export \{([^}]*)\};$/m;

/** `a, b as c` as pairs of the name before and after `as`. */
const pairsIn = (list) =>
  list.split(',').map((item) => {
    const names = item.trim().split(' as ');
    return [names[0], names.at(-1)];
  });

async function reassigned(code) {
  const { warnings } = await transform(code.replace(DECLARATION, 'const '), { format: 'esm', logLimit: 0 });
  const assignments = warnings.filter(({ id }) => id === 'assign-to-constant');
  return new Set(assignments.map(({ text }) => /"(.+)"/.exec(text)[1]));
}

/** Rewrites one unminified chunk. Chunks import each other without cycles, so an import has its value at once. */
export async function pinConstants(code) {
  const variables = await reassigned(code);
  const varies = (name) => variables.has(name);
  const exported = (local, name) => {
    if (varies(local)) throw new Error(`${local} is exported and reassigned; export a function instead`);
    return `const out$${name} = ${local}; export { out$${name} as ${name} };`;
  };
  return code
    .replace(DECLARATION, (keyword, names) => (names.split(/[^\w$]+/).some(varies) ? keyword : 'const '))
    .replace(EXPORT, (_, list) =>
      pairsIn(list)
        .map(([local, name]) => exported(local, name))
        .join('\n'),
    )
    .replace(CHUNK_IMPORT, (_, list, chunk) =>
      pairsIn(list)
        .map(
          ([name, local]) => `import { ${name} as in$${local} } from ${chunk}; const ${local} = in$${local};`,
        )
        .join('\n'),
    );
}

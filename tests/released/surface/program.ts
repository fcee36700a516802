/* Commands, and the keys of the files that they read. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ProxyProcess, run, Scratch } from '@flowprism/lab';
import { inScope, type Release, releaseAt, type Scope } from '../release.ts';
import { arities, Facts } from './facts.ts';
import { addSchema } from './schemas.ts';

const SPY = fileURLToPath(new URL('spy.js', import.meta.url));

/** Lets `use` run the program with the spy in it, and returns what the spy told. */
function spy({ root }: Release, use: (program: string[], scope: Scope) => Promise<unknown>) {
  return inScope(async (scope) => {
    const scratch = new Scratch();
    scope.teardown(() => scratch.remove());
    const { program } = releaseAt(root, '--import', SPY);
    const file = join(scratch.path, 'told');
    await use(['env', `SPY_PROGRAM=${program.at(-1)}`, `SPY_FILE=${file}`, ...program], scope);
    return readFileSync(file, 'utf8')
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
  });
}

const valuesOf = ({ argChoices = [], defaultValue, variadic }) => [
  ...argChoices.map((choice) => `value ${choice}`),
  defaultValue !== undefined && `default ${JSON.stringify(defaultValue)}`,
  variadic && 'any number',
];

export async function commandsOf(release: Release): Promise<Facts> {
  const facts = new Facts();
  const add = (command, name: string) => {
    const least = command.arguments.filter(({ required }) => required).length;
    facts.add(
      name,
      ...arities(least, command.arguments.length),
      ...command.aliases.map((alias) => `alias ${alias}`),
    );
    facts.add(name, command.byDefault && `default command ${command.byDefault}`);
    command.arguments.forEach((argument, index) =>
      facts.add(`${name} argument ${index + 1}`, ...valuesOf(argument)),
    );
    for (const option of command.options) {
      facts.add(
        `${name} ${option.long ?? option.short}`,
        option.short,
        (option.required || option.optional) && 'with a value',
        !option.required && 'without a value',
        !option.mandatory && 'optional',
        option.envVar && `$${option.envVar}`,
        ...valuesOf(option),
      );
    }
    for (const inner of command.commands) add(inner, `${name} ${inner.name}`);
  };
  const told = await spy(release, (program) => run([...program, '--version']));
  add(told.find(({ command }) => command).command, 'flowprism');
  return facts;
}

export async function fileKeysOf(release: Release): Promise<Facts> {
  const told = await spy(release, async (program, scope) => {
    const proxy = new ProxyProcess({ program, config: { version: 1 }, slices: { one: { flowspace: [] } } });
    scope.teardown(() => proxy.stop());
    await proxy.start();
    await run([...program, 'lab', 'up', join(release.root, 'examples/two-slices/lab.yaml'), '--dry-run']);
  });
  const withKey = (key: string) => told.find(({ schema }) => schema?.properties?.[key])?.schema ?? {};
  const slice = JSON.parse(readFileSync(join(release.root, 'schema/slice.schema.json'), 'utf8'));
  const facts = new Facts();
  addSchema(facts, 'slice file', slice, 'written');
  addSchema(facts, 'flowprism.yaml', withKey('listen'), 'written');
  addSchema(facts, 'lab file', withKey('bridges'), 'written');
  return facts;
}

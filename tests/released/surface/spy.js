// Loaded before the program. It writes to $SPY_FILE the tree of commands and each schema that a file is checked
// against. It listens to the two libraries, so it does not matter where in the sources these are.
import { appendFileSync } from 'node:fs';
import { createRequire } from 'node:module';

const require = createRequire(process.env.SPY_PROGRAM);
const tell = (news) => appendFileSync(process.env.SPY_FILE, `${JSON.stringify(news)}\n`);

function before(prototype, name, listen) {
  const original = prototype[name];
  prototype[name] = function (...args) {
    listen(this, ...args);
    return original.apply(this, args);
  };
}

const describe = (command) => ({
  name: command.name(),
  aliases: command.aliases(),
  byDefault: command._defaultCommandName,
  arguments: command.registeredArguments,
  options: command.options,
  commands: command.commands.map(describe),
});

before(require('commander').Command.prototype, 'parseAsync', (program) =>
  tell({ command: describe(program) }),
);
before(require('ajv').Ajv.prototype, 'compile', (_ajv, schema) => tell({ schema }));

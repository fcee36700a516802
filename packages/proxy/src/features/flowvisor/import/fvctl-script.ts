import { excerpt, unknownWord } from '@flowprism/policy';
import type { Findings } from './findings.ts';
import { COMMANDS } from './fvctl-commands.ts';
import type { Options } from './fvctl-commands.ts';
import { FlowVisorModel } from './model.ts';
import { UNKNOWN, shellCommands } from './shell-words.ts';
import type { ShellCommand } from './shell-words.ts';
import { FlowVisorError } from './values.ts';

const FVCTL = /(?:^|\/)fvctl(?:-json|-xml)?(?:\.py|\.sh)?$/;
const GLOBAL_OPTIONS = ['h,hostname=', 'p,port=', 'u,user=', 'n,no-passwd', 'f,passwd-file=', 'url='];
const CONTROL_WORDS = /^(?:for|while|until|if|case|function|alias|eval|source|\.|xargs|\w+\(\)\{?|\(.*)$/;
const HARMLESS = /^(?:echo|printf|sleep|set|cd|true|yes|exit|:|do|done|then|else|fi|esac|[{}])$/;
const QUERY = /^(?:list|get|help$|ping$|save-config$|dumpConfig$)/;
const SETTING = /^(?:(?:un|de)?register|set(?:Default)?Flo)/;
const EXPAND_IT = 'run the script with fvctl replaced by "echo fvctl", and import what it prints';

/** Replays the fvctl lines of a shell script, without running anything. */
export function readFvctlScript(file: string, text: string, findings: Findings): FlowVisorModel {
  const model = new FlowVisorModel();
  for (const command of shellCommands(file, text)) {
    findings.attempt(command.at, () => replay(command, model, findings));
  }
  return model;
}

function replay({ words, at }: ShellCommand, model: FlowVisorModel, findings: Findings): void {
  const warn = (message: string) => findings.warn(at, message);
  const [first = '', second] = words;
  if (CONTROL_WORDS.test(first) || second === '()' || first.includes(UNKNOWN)) {
    throw new FlowVisorError(`only a shell can tell what this line does; ${EXPAND_IT}`);
  }
  if (HARMLESS.test(first)) return;
  // What comes before the program is a prompt, sudo or the like. The program's name may also be left out.
  const program = words.findIndex((word) => FVCTL.test(word));
  if (program < 0 && !COMMANDS.has(first))
    return warn(`${excerpt(first)} is not fvctl, so the line is skipped`);
  const [name = '', ...rest] = parseOptions(words.slice(program + 1), GLOBAL_OPTIONS, true).args;
  const command = COMMANDS.get(name);
  if (!command) {
    if (QUERY.test(name)) return;
    if (SETTING.test(name)) return warn(`${excerpt(name)} is not carried over`);
    if (/^(?:change|remove)[A-Z]/.test(name)) {
      throw new FlowVisorError(
        `${excerpt(name)} cannot be replayed; import the output of dumpConfig instead`,
      );
    }
    throw new FlowVisorError(unknownWord('fvctl command', name, [...COMMANDS.keys()]));
  }
  const { args, options } = parseOptions(rest, command.options ?? [], false);
  if ([...args, ...Object.values({ ...options, password: '' })].some((word) => word.includes(UNKNOWN))) {
    throw new FlowVisorError(`the line uses a value that the script does not set; ${EXPAND_IT}`);
  }
  const takesMore = command.args.at(-1)?.endsWith('...');
  if (takesMore ? args.length < command.args.length : args.length !== command.args.length) {
    throw new FlowVisorError(
      `${name} has ${args.length} arguments; write ${[name, ...command.args].join(' ')}`,
    );
  }
  command.run({ model, args, options, at, warn });
}

/** As Python's optparse, except that a negative number is an argument. `leadingOnly` stops at the first of those. */
function parseOptions(words: readonly string[], specs: readonly string[], leadingOnly: boolean) {
  const known = specs.map((spec) => /^(?:(\w),)?([\w-]+)(=?)$/.exec(spec)!);
  const args: string[] = [];
  const options: Options = {};
  for (let i = 0; i < words.length; i++) {
    const word = words[i]!;
    const parts = /^(?:--([\w-]+)(?:=(.*))?|-([a-z])(.+)?)$/is.exec(word);
    if (word === '--' || (!parts && leadingOnly)) {
      return { args: args.concat(words.slice(word === '--' ? i + 1 : i)), options };
    }
    if (!parts) {
      args.push(word);
      continue;
    }
    const [, long, attached = parts[4], letter] = parts;
    const spec = known.find(([, short, name]) => (long ? name === long : short === letter));
    if (!spec)
      throw new FlowVisorError(
        unknownWord(
          'option',
          word.split('=')[0]!,
          known.map(([, , name]) => `--${name}`),
        ),
      );
    const value = spec[3] ? (attached ?? words[++i]) : '';
    if (value === undefined) throw new FlowVisorError(`${excerpt(word)} has no value; give it one`);
    options[spec[2]!] = value;
  }
  return { args, options };
}

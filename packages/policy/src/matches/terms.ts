import { excerpt } from '../files/fault.ts';
import type { Path, Problem } from '../files/schema-check.ts';
import { unknownWord } from '../files/suggest.ts';
import { isMapping } from '../files/yaml-syntax.ts';
import { MEANINGS, PROTOCOL_WORDS, UNSLICEABLE } from './field-names.ts';

/** One key of a match, with the texts of its values. */
export interface Term {
  readonly key: string;
  readonly values: readonly string[];
  /** How the user wrote the key. */
  readonly label: string;
  readonly path: Path;
  readonly isList: boolean;
}

const KEYS = [...MEANINGS.keys()];
const FORMS = 'write all, fields such as { tcp_port: 80 }, or a string such as "tcp,tp_dst=80"';

/** Takes a match apart, whether it is a mapping or an `ovs-ofctl` string. */
export function termsOf(match: unknown, problems: Problem[]): Term[] {
  if (typeof match === 'string' && /[^\s,]/.test(match)) return termsOfString(match, problems);
  if (isMapping(match) && Object.keys(match).length > 0) return termsOfMapping(match, problems);
  const isEmpty = match === null || typeof match === 'string' || isMapping(match);
  problems.push({ path: [], message: `${isEmpty ? 'the match is empty' : 'this is not a match'}; ${FORMS}` });
  return [];
}

function termsOfMapping(match: Record<string, unknown>, problems: Problem[]): Term[] {
  const terms: Term[] = [];
  for (const [label, value] of Object.entries(match)) {
    const key = label.toLowerCase();
    const path = [label];
    const values: unknown[] = Array.isArray(value) ? value : [value];
    if (!MEANINGS.has(key)) {
      problems.push({ path, part: 'key', message: unknownKey(label) });
    } else if (value === null || values.length === 0) {
      problems.push({ path, message: `${key} has no value; give it one, or remove the rule` });
    } else if (values.some((item) => typeof item === 'object')) {
      problems.push({
        path,
        message: `${key} must be a value or a list of values; quote one that ends in a colon`,
      });
    } else {
      terms.push({ key, label, path, values: values.map(String), isList: Array.isArray(value) });
    }
  }
  return terms;
}

function termsOfString(match: string, problems: Problem[]): Term[] {
  if (/^\s*(?:all|any)\s*$/i.test(match)) return [];
  const terms: Term[] = [];
  const tidy = match.split('=').map((part) => part.trim());
  for (const word of tidy.join('=').split(/[\s,]+/)) {
    if (word === '') continue;
    const [, label = '', value] = /^([^=:]*)(?:[=:](.*))?$/s.exec(word)!;
    const key = label.toLowerCase();
    const add = (name: string, text: string | number) =>
      terms.push({ key: name, label, path: [], values: [String(text)], isList: false });
    const protocol = value === undefined ? PROTOCOL_WORDS.get(key) : undefined;
    if (protocol) {
      add('eth_type', protocol[0]);
      if (protocol[1] !== undefined) add('ip_proto', protocol[1]);
    } else if (MEANINGS.has(key)) {
      if (value) add(key, value);
      else problems.push({ path: [], message: `${key} has no value; write ${key}=VALUE` });
    } else {
      const words = ['all', ...PROTOCOL_WORDS.keys()];
      const message = value === undefined ? unknownWord('protocol', label, words) : unknownKey(label);
      problems.push({ path: [], message: key === 'all' ? 'all stands alone; remove it' : message });
    }
    if (terms.length + problems.length > 100) {
      problems.push({ path: [], message: 'the match has more than 100 fields; shorten it' });
      break;
    }
  }
  return terms;
}

function unknownKey(label: string): string {
  const key = label.toLowerCase();
  if (UNSLICEABLE.includes(key)) return `${key} is not known when a packet enters the switch; remove it`;
  if (['switch', 'priority', 'name'].includes(key)) return `${key} is not a field; put it beside the match`;
  if (PROTOCOL_WORDS.has(key)) return `${excerpt(label)} is not a field; name it in eth_type or ip_proto`;
  if (key === 'vlan') return 'unknown key vlan; did you mean vlan_vid?';
  return unknownWord('key', label, KEYS);
}

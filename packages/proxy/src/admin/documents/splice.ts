/** Edits a long file without parsing the rules that stay. */
import { splitRules } from '@flowprism/policy';
import { rewrite, same } from './rewrite.ts';

/** As `rewrite`, given the rules that the text holds now. Undefined for a file whose shape does not allow it. */
export function splice(
  text: string,
  before: readonly unknown[],
  data: Record<string, unknown>,
): string | undefined {
  const [old, after] = [cut(text), data.flowspace];
  if (!old || old.rules.length !== before.length || !Array.isArray(after) || /(?:^|[\s[{,])[&*]\w/.test(text))
    return undefined;
  const equal = (a: unknown, b: unknown) => JSON.stringify(a) === JSON.stringify(b) || same(a, b);
  const shorter = Math.min(before.length, after.length);
  let [start, end] = [0, 0];
  while (start < shorter && equal(before[start], after[start])) start++;
  while (start + end < shorter && equal(before.at(-1 - end), after.at(-1 - end))) end++;
  // A rule's comments lie in its neighbour's text, so one unchanged rule on each side goes along.
  [start, end] = [Math.max(0, start - 1), Math.max(0, end - 1)];
  const middle = <Item>(items: readonly Item[]) => items.slice(start, items.length - end);
  const next = cut(
    rewrite(old.head + middle(old.rules).join('') + old.tail, { ...data, flowspace: middle(after) }),
  );
  if (!next || next.rules[0]!.indexOf('-') !== old.rules[0]!.indexOf('-')) return undefined;
  const rules = [...old.rules.slice(0, start), ...next.rules, ...old.rules.slice(old.rules.length - end)];
  return next.head + rules.join('') + next.tail;
}

function cut(text: string) {
  const split = splitRules(text);
  if (!split) return undefined;
  const rules = split.rules.map((rule) => rule.text);
  const head = text
    .split('\n', split.rules[0]!.line - 1)
    .map((line) => `${line}\n`)
    .join('');
  return { head, rules, tail: text.slice(rules.reduce((length, rule) => length + rule.length, head.length)) };
}

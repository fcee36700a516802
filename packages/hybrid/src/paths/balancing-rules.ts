import { HEADERS_TO_CONTROLLER, Priority, rule } from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';

export const classifies = ({ priority }: Rule) => priority >= Priority.INGRESS && priority < Priority.PIN;

/** The same rules, where those that classify also copy each packet's headers to the controller. */
export function balancingRules(rules: readonly Rule[]): Rule[] {
  return rules.map((one) =>
    classifies(one) ? rule(one.dpid, one.priority, one.match, [HEADERS_TO_CONTROLLER, ...one.actions]) : one,
  );
}

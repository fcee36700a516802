import { excerpt } from '@flowprism/policy';
import { lowestLimit, safeNames } from './drafts.ts';
import type { Conversion } from './drafts.ts';
import { dealFlowspace } from './flowspace.ts';
import { withoutUndefined, writeRule } from './slice-rules.ts';
import { UNLIMITED, controllerOf } from './model.ts';
import type { FlowVisorModel, FvSlice, Warning } from './model.ts';

/** A slice file for each slice. They never conflict with one another. */
export function convertModel(model: FlowVisorModel): Conversion {
  const warnings: Warning[] = [];
  const slices = [...model.slices.values()];
  const names = safeNames(slices, warnings);
  const dealt = dealFlowspace(model, warnings);
  const drafts = slices.map((slice) => {
    const warn = (message: string) =>
      void warnings.push({ at: slice.at, message: `slice ${excerpt(slice.name)}: ${message}` });
    if (slice.dropPolicy !== 'exact') warn('its drop policy is not carried over; see on_disconnect');
    if (slice.receivesLldp)
      warn('recv-lldp is not carried over; it gets its own probes, and LLDP in its flowspace');
    const rules = dealt.get(slice.name)!;
    // The slice takes the priority of its lowest rule, and the others keep their own.
    const priority = rules.at(-1)?.rule.priority;
    const document = {
      contact: slice.contact.slice(0, 1000) || undefined,
      enabled: slice.enabled ? undefined : false,
      controller: controllerOf(slice),
      priority,
      flowspace: rules.map((rule) => writeRule(rule, slice.name, priority ?? 0)),
      limits: limitsOf(slice, warn),
    };
    return { name: names.get(slice.name)!, formerName: slice.name, document: withoutUndefined(document) };
  });
  return { drafts, warnings };
}

function limitsOf({ flowLimit, switchFlowLimits, rateLimit }: FvSlice, warn: (message: string) => void) {
  const single = Object.values(switchFlowLimits).filter((limit) => limit >= 0);
  const flows = lowestLimit('flow limit', [flowLimit, ...single], warn);
  if (flowLimit >= 0)
    warn(`its limit of ${flowLimit} flows counted all switches together; now each counts alone`);
  if (rateLimit === 0) warn('a rate limit of 0 becomes 1 message a second; disable the slice to silence it');
  const rate = rateLimit <= UNLIMITED ? undefined : Math.max(1, rateLimit);
  return (flows ?? rate) === undefined ? undefined : withoutUndefined({ flows, messages_per_second: rate });
}

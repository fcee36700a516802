import type { Policy } from '@flowprism/policy';
import type { Caller } from '../access/token-store.ts';
import { DPID, dpidIn, flag, SLICE, text } from '../http/schemas.ts';
import type { ApiEvent } from './hub.ts';

export interface EventFilter {
  readonly type?: string;
  readonly slice?: string;
  readonly switch?: string;
  readonly trace?: boolean;
}

export const EVENT_FILTERS = {
  type: text('Types of event, with commas between them.'),
  slice: SLICE,
  switch: DPID,
  trace: flag("On the stream: also each of the slice's messages, and what went to the switch."),
};

/** Gives an event as this caller may see it, or undefined if it is not theirs or not asked for. */
export function sieve(filter: EventFilter, caller: Caller, proxy: { readonly policy: Policy }) {
  const types = filter.type?.split(',').map((type) => type.trim());
  const dpid = dpidIn('switch', filter.switch);
  const { slice } = filter;
  return (event: ApiEvent): ApiEvent | undefined => {
    if (types ? !types.includes(event.type) : event.type === 'trace' && !filter.trace) return undefined;
    if (dpid !== undefined && event.dpid !== dpid) return undefined;
    if (slice === undefined || event.slice === slice) return event;
    if (event.slice !== undefined) return undefined;
    // Faults quote other slices' files.
    if (event.type === 'policy') return caller.role === 'admin' ? event : { ...event, faults: [] };
    const share = event.dpid === undefined ? undefined : proxy.policy.on(event.dpid).shares.get(slice);
    const seen = event.type === 'switch' || (event.type === 'port' && share?.ports.has(Number(event.port)));
    return share && seen ? event : undefined;
  };
}

import { FIELDS, formatKey } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { formatLocation } from './files/fault.ts';
import { hasHeaders } from './transfer/packed-rules.ts';
import type { Policy } from './policy.ts';
import type { Dpid, FlowspaceRule, Location, Slice } from './slices/slice.ts';

export interface RuleReference extends Location {
  readonly action: FlowspaceRule['action'];
  readonly priority: number;
  readonly name?: string;
}

/** What one slice's file says of the packet. */
export interface Standing {
  readonly name: string;
  readonly verdict:
    'owner' | 'outranked' | 'reader' | 'denied' | 'no-match' | 'outside-topology' | 'disabled';
  /** Its first matching rule. */
  readonly rule: RuleReference | null;
}

/** Plain data, fit for JSON. */
export interface Explanation {
  readonly switch: Dpid;
  readonly packet: string;
  readonly owner: string | null;
  readonly readers: string[];
  /** The rule that gives the packet to the owner. */
  readonly rule: RuleReference | null;
  readonly slices: Standing[];
}

/** The owner and readers come from the classifier that the proxy uses; the reasons from the rules. */
export function explain(policy: Policy, dpid: Dpid, key: PacketKey): Explanation {
  const ownership = policy.on(dpid);
  const owner = ownership.classify(key)?.owner;
  const slices = policy.slices.map((slice) => standingOf(slice, slice === owner, dpid, key));
  return {
    switch: dpid,
    packet: formatKey(key),
    owner: owner?.name ?? null,
    readers: ownership.readers(key).map((slice) => slice.name),
    rule: slices.find(({ verdict }) => verdict === 'owner')?.rule ?? null,
    slices,
  };
}

function standingOf(slice: Slice, owns: boolean, dpid: Dpid, key: PacketKey): Standing {
  const { name } = slice;
  const port = key[FIELDS.in_port.word]!;
  if (!slice.enabled) return { name, verdict: 'disabled', rule: null };
  if (!slice.topology.some((part) => [dpid, 'all'].includes(part.switch) && part.ports.has(port))) {
    return { name, verdict: 'outside-topology', rule: null };
  }
  const rule = slice.flowspace.find(
    (each) => hasHeaders(each, key) && (each.switch ?? dpid) === dpid && each.ports.has(port),
  );
  if (!rule) return { name, verdict: 'no-match', rule: null };
  const verdicts = { allow: owns ? 'owner' : 'outranked', deny: 'denied', 'read-only': 'reader' } as const;
  const { at, action, priority } = rule;
  return { name, verdict: verdicts[action], rule: { ...at, action, priority, name: rule.name } };
}

export function formatExplanation({ switch: dpid, packet, owner, readers, slices }: Explanation): string {
  const width = Math.max(0, ...slices.map(({ name }) => name.length));
  const reasons = slices.map(({ name, verdict, rule }) => {
    const line = rule ? `${formatLocation(rule)}${rule.name ? ` (${rule.name})` : ''}` : '';
    const reason = {
      owner: `owns it, at priority ${rule?.priority}, by ${line}`,
      outranked: `allows it, but only at priority ${rule?.priority}, by ${line}`,
      reader: `may watch it, by ${line}`,
      denied: `denies it, by ${line}`,
      'no-match': 'has no rule that matches it',
      'outside-topology': 'does not have this switch and port in its topology',
      disabled: 'is disabled',
    }[verdict];
    return `  ${name.padEnd(width)}  ${reason}`;
  });
  return [
    `Packet:   ${packet} on switch ${dpid}`,
    `Owner:    ${owner ?? 'nobody, so it is dropped'}`,
    `Readers:  ${readers.join(', ') || 'none'}`,
    ...(reasons.length > 0 ? ['', ...reasons] : []),
  ].join('\n');
}

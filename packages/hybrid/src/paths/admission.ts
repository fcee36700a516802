/** Says why a route cannot be installed. The proxy has the last word; asking first gives the better reason. */
import { EthType, formatIpv4, formatMatch } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import type { Dpid, Slice } from '@flowprism/policy';
import type { HostAddress } from '../discovery/station.ts';
import { matchOf, vlanVid } from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';
import type { RuleBook, RuleFailure } from '../switches/rule-book.ts';
import { Refusal } from './resolve.ts';

/** False when the slice surely owns no packet of the match. */
function mayOwn(slice: Slice, match: Match, dpid?: Dpid): boolean {
  const port = match.exact('in_port');
  for (const rule of slice.flowspace) {
    const here =
      (rule.switch === undefined || rule.switch === dpid) && port !== undefined && rule.ports.has(port);
    if (rule.action !== 'allow') {
      if (here && rule.cubes.some((cube) => cube.covers(match))) return false;
    } else if (dpid === undefined || port === undefined || here) {
      if (rule.cubes.some((cube) => cube.overlaps(match))) return true;
    }
  }
  return false;
}

export function checkStation(slice: Slice, { ip, vlan }: HostAddress): Refusal | undefined {
  const probe = matchOf({ eth_type: EthType.ARP, vlan_vid: vlanVid(vlan), arp_spa: 0, arp_tpa: ip });
  if (mayOwn(slice, probe)) return undefined;
  return new Refusal(
    `ARP for ${formatIpv4(ip)} is outside the flowspace of slice ${slice.name}, so the host cannot be found`,
  );
}

export function checkRules(slice: Slice, book: RuleBook, rules: readonly Rule[]): Refusal | undefined {
  const added = new Map<Dpid, Set<string>>();
  for (const rule of rules) {
    if (!mayOwn(slice, rule.match, rule.dpid)) return refusalOf(slice, { rule, kind: 'flowModFailed.eperm' });
    if (slice.limits.flows === undefined || book.has(rule)) continue;
    const keys = added.get(rule.dpid) ?? new Set();
    added.set(rule.dpid, keys.add(rule.key));
    if (book.size(rule.dpid) + keys.size > slice.limits.flows) {
      return refusalOf(slice, { rule, kind: 'flowModFailed.tableFull' });
    }
  }
  return undefined;
}

export function refusalOf({ name, limits }: Slice, { rule, kind }: RuleFailure): Refusal {
  const packets = `${formatMatch(rule.match)} on switch ${rule.dpid}`;
  switch (kind) {
    case 'disconnected':
      return new Refusal(`switch ${rule.dpid} is not connected`, true);
    case 'flowModFailed.tableFull':
      return new Refusal(
        limits.flows === undefined
          ? `the flow table of switch ${rule.dpid} is full`
          : `slice ${name} would pass its quota of ${limits.flows} flows on switch ${rule.dpid}`,
      );
    case 'flowModFailed.eperm':
    case 'badMatch.eperm':
      return new Refusal(`${packets} is outside the flowspace of slice ${name}`);
    case 'badAction.eperm':
    case 'badAction.badArgument':
    case 'badAction.badSetArgument':
      return new Refusal(
        `rewriting ${packets} to a magnet or label would leave the flowspace of slice ${name}`,
      );
    case 'badAction.badOutPort':
      return new Refusal(`${packets} would leave by a port that slice ${name} does not have`);
    default:
      return new Refusal(`the rule for ${packets} was refused: ${kind}`);
  }
}

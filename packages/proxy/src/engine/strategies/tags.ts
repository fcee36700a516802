import { Match, OF10, OF13, VLAN_PRESENT } from '@flowprism/openflow';
import type { Action, Instructions, Version } from '@flowprism/openflow';

export const TAGGED = Match.ALL.with('vlan_vid', VLAN_PRESENT, VLAN_PRESENT);
export const UNTAGGED = Match.ALL.with('vlan_vid', 0);

/** 1.0's VLAN actions take tagged and untagged packets alike; in 1.3 each kind needs its own entry. */
export function splitsByTag(
  { apply }: Instructions,
  match: Match,
  guest: Version,
  datapath: Version,
): boolean {
  return (
    datapath === OF13 && guest === OF10 && apply?.some(touchesTag) === true && tagVariants(match).length > 1
  );
}

export function tagVariants(match: Match): Match[] {
  if (TAGGED.covers(match) || UNTAGGED.covers(match)) return [match];
  return [TAGGED, UNTAGGED].flatMap((kind) => match.intersect(kind) ?? []);
}

function touchesTag({ type }: Action): boolean {
  return type === 'setVlanVid' || type === 'setVlanPcp' || type === 'popVlan';
}

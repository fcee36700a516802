import { createHash } from 'node:crypto';
import { Match, output, Port, VLAN_PRESENT } from '@flowprism/openflow';
import type { Action, FieldName } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';

/** The layout of the one table. The numbers are dense, because a flat switch gives a slice only a band. */
export const Priority = {
  MISS: 0,
  FLOOD: 1,
  HOST: 2,
  ARP: 3,
  NEW_FLOW: 4,
  BLOCKED: 5,
  MAGNET_GUARD: 6,
  MAGNET_TRAP: 7,
  LABEL: 8,
  REMAINDER: 9,
  NEW_FLOW_IN_REMAINDER: 10,
  /** Plus one for each field of the path's own match, so that the narrower path wins. */
  INGRESS: 11,
  PIN: 30,
  SEED_TRAP: 31,
  DENY: 32,
  CONTROL: 33,
} as const;

export interface Rule {
  readonly dpid: Dpid;
  readonly priority: number;
  readonly match: Match;
  readonly actions: readonly Action[];
  readonly idleTimeout: number;
  /** Equal for rules that replace one another on the switch. */
  readonly key: string;
  /** A digest of the whole rule, by which it is recognised after a restart. */
  readonly cookie: bigint;
}

/** The top 16 bits of our cookies. Rules without it were added by hand, and are left alone. */
const COOKIE_MARK = 0xf10bn;

export function isOurCookie(cookie: bigint): boolean {
  return cookie >> 48n === COOKIE_MARK;
}

export function ruleKey(priority: number, match: Match): string {
  return `${priority}/${match.id()}`;
}

export function rule(
  dpid: Dpid,
  priority: number,
  match: Match,
  actions: readonly Action[],
  idleTimeout = 0,
): Rule {
  const key = ruleKey(priority, match);
  const text = actions.map((action) => Object.values(action).join()).join(';');
  const digest = createHash('sha1').update(`${key}>${text}`).digest().readUIntBE(0, 6);
  return { dpid, priority, match, actions, idleTimeout, key, cookie: (COOKIE_MARK << 48n) | BigInt(digest) };
}

export function matchOf(fields: Partial<Record<FieldName, number>>, base = Match.ALL): Match {
  let match = base;
  for (const [name, value] of Object.entries(fields)) match = match.with(name as FieldName, value);
  return match;
}

/** The value of `vlan_vid` for a VLAN number, where 0 means untagged. */
export function vlanVid(vlan: number): number {
  return vlan === 0 ? 0 : vlan | VLAN_PRESENT;
}

export function setMac(field: 'eth_src' | 'eth_dst', mac: number): Action {
  return { type: 'setField', field, value: BigInt(mac) };
}

export const TO_CONTROLLER = output(Port.CONTROLLER);
/** Enough of a packet to name its flow. */
export const HEADERS_TO_CONTROLLER = output(Port.CONTROLLER, 128);

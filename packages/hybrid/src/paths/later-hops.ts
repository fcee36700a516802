/** Finds the packets of a leg that the slice owns at its first hop and not at a later one, and leaves them out. */
import { EthType, Match, output } from '@flowprism/openflow';
import type { Action } from '@flowprism/openflow';
import type { Topology } from '../discovery/topology.ts';
import { numberOf } from '../switches/ports.ts';
import { matchOf, rule } from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';
import { packetsOf } from './isolation.ts';
import type { Arrival, Clash, Isolation } from './isolation.ts';
import { inPort } from './leg.ts';
import type { Leg } from './leg.ts';
import type { Hop } from './resolve.ts';

/** Rules of one leg for the packets that others own further on. */
const MAX_EXEMPTIONS = 64;

/** The leg's packets that a rule at its first hop takes, as they would be sent with no seed. */
function asSent(leg: Leg, { match }: Rule): Match {
  const headers = match.without('in_port').with('eth_dst', leg.target.mac);
  return match.exact('eth_type') === EthType.IPV4 ? packetsOf(leg).overlay(headers) : headers;
}

/** How a packet looks at each hop, after the actions of those before. */
export function arrivalsOf(
  hops: readonly Hop[],
  actions: readonly (readonly Action[])[],
  label?: number,
): Arrival[] {
  let set = label === undefined ? Match.ALL : matchOf({ eth_dst: label });
  return hops.map((hop, i) => {
    for (const action of actions[i - 1] ?? [])
      if (action.type === 'setField') set = set.with(action.field, action.value);
    return { port: inPort(hop), set };
  });
}

/** Rules that leave to plain L2 those packets of the rules `taking` that are not ours all the way. */
export function exemptions(
  topology: Topology,
  isolation: Isolation | undefined,
  leg: Leg,
  arrivals: readonly Arrival[],
  taking: readonly Rule[],
): Rule[] {
  const exempt: Rule[] = [];
  for (let clash; (clash = clashOnWay(isolation, leg, arrivals, taking, exempt));) {
    const { cube } = clash;
    const plain = topology.towards(topology.segmentAt(leg.target.port)!).get(leg.hops[0]!.switch);
    if (!cube || !plain || exempt.length >= MAX_EXEMPTIONS) throw clash;
    if (taking.every((one) => cube.covers(asSent(leg, one)))) throw clash;
    for (const { dpid, priority, match } of taking) {
      const packets = match.intersect(cube);
      if (packets) exempt.push(rule(dpid, priority + 1, packets, [output(numberOf(plain))]));
    }
  }
  return exempt;
}

/** For the packets that the rules `taking` take, by default all, less those that the rules `leaving` take. */
export function clashOnWay(
  isolation: Isolation | undefined,
  leg: Leg,
  arrivals: readonly Arrival[],
  taking?: readonly Rule[],
  leaving: readonly Rule[] = [],
): Clash | undefined {
  if (arrivals.length < 2) return undefined;
  const packets = (rules: readonly Rule[]) => rules.map((one) => asSent(leg, one));
  return isolation?.checkWay(leg, taking ? packets(taking) : [packetsOf(leg)], packets(leaving), arrivals);
}

import { Match, type PacketKey, VLAN_PRESENT } from '@flowprism/openflow';
import { mirror } from '../../paths/plan.ts';
import { matchOf, vlanVid } from '../../switches/rule.ts';
import type { Sla } from '../slas/sla.ts';
import { Flow, type FlowEnds } from './flow.ts';

export const MAX_FLOWS = 1024;

export interface FlowEvents {
  added(flow: Flow): void;
  removed(flow: Flow): void;
}

/** What decides which packets an SLA covers. While it stays the same, the SLA's flows keep their paths. */
const scopeOf = ({ document: { match, from, to, vlan, one_way } }: Sla) =>
  JSON.stringify([match, from, to, vlan, one_way]);

const narrowness = (cube: Match) => cube.fields().length;

/** Which flows there are: one for each SLA that names its hosts, and one for each pair of hosts seen to use another. */
export class FlowTable {
  /** Packets of new flows that came while the table was full. */
  turnedAway = 0;
  private slas: readonly Sla[] = [];
  private readonly flows = new Set<Flow>();
  private readonly byPair = new Map<string, Flow[]>();

  constructor(private readonly events: FlowEvents) {}

  all(): Flow[] {
    return [...this.flows];
  }

  /** The other flows between the same two hosts. */
  siblings(flow: Flow): Flow[] {
    return this.between(flow.ends).filter((other) => other !== flow);
  }

  setSlas(slas: readonly Sla[], now: number): void {
    this.slas = slas;
    for (const flow of this.flows) {
      const sla = slas.find(({ name }) => name === flow.sla.name);
      if (!sla || scopeOf(sla) !== scopeOf(flow.sla)) this.remove(flow);
      else {
        if (sla.requirement.bandwidth !== flow.sla.requirement.bandwidth) flow.booked = 0;
        flow.sla = sla;
      }
    }
    for (const sla of slas) if (sla.ends) this.add(sla, sla.ends, now);
    for (const flow of this.all()) this.uncover(flow, now);
  }

  /** An IPv4 packet that no path carries. The SLA with the narrowest match gets it, and of equals the first. */
  onPacket(packet: PacketKey, isHost: (address: { ip: number; vlan: number }) => boolean, now: number): void {
    const headers = Match.ofKey(packet);
    const [from, to] = [headers.exact('ipv4_src')!, headers.exact('ipv4_dst')!];
    const ends = { from, to, vlan: headers.exact('vlan_vid')! & ~VLAN_PRESENT };
    const [best] = this.slas
      .flatMap((sla) =>
        sla.ends ? [] : sla.cubes.filter((cube) => cube.matches(packet)).map((cube) => ({ sla, cube })),
      )
      .sort((a, b) => narrowness(b.cube) - narrowness(a.cube));
    if (!best || from === to || ![from, to].every((ip) => isHost({ ip, vlan: ends.vlan }))) return;

    // Until a flow's path is in, its own packets and their answers go on arriving here.
    const carries = (flow: Flow) =>
      carried(flow, ends).some((cube) => cube.matches(packet) && narrowness(cube) >= narrowness(best.cube));
    const flow = this.between(ends).find(carries) ?? this.add(best.sla, ends, now);
    if (!flow) return;
    flow.traffic.activeAt = now;
    flow.waiting = false;
    this.uncover(flow, now);
  }

  /** Ends the flows that have been silent, but for those that are named or that a wider flow would hide. */
  expire(now: number, idleMs: number): void {
    const silent = ({ sla, waiting, traffic }: Flow) =>
      !sla.ends && (waiting || (!traffic.unread && now - traffic.activeAt > idleMs));
    for (const flow of this.all().filter(silent)) {
      if (this.siblings(flow).some((other) => !silent(other) && hides(other, flow.sla, flow.ends)))
        flow.waiting = true;
      else this.remove(flow);
    }
  }

  /** No packet-in comes for what a path carries, so the narrower SLAs within a flow get paths beforehand. */
  private uncover(flow: Flow, now: number): void {
    const { from, to, vlan } = flow.ends;
    for (const sla of this.slas) {
      for (const ends of [flow.ends, { from: to, to: from, vlan }]) {
        if (
          sla.ends ||
          !hides(flow, sla, ends) ||
          this.between(ends).some((other) => covers(other, sla, ends))
        )
          continue;
        const added = this.add(sla, ends, now);
        if (added) added.waiting = true;
      }
    }
  }

  private between(ends: FlowEnds): Flow[] {
    return this.byPair.get(pairKey(ends)) ?? [];
  }

  private add(sla: Sla, ends: FlowEnds, now: number): Flow | undefined {
    const others = this.between(ends);
    const known = others.find((flow) => flow.sla === sla && flow.ends.from === ends.from);
    if (known) return known;
    if (this.flows.size >= MAX_FLOWS && !sla.ends) {
      this.turnedAway++;
      return undefined;
    }
    const flow = new Flow(sla, ends, now);
    this.flows.add(flow);
    this.byPair.set(pairKey(ends), [...others, flow]);
    this.events.added(flow);
    return flow;
  }

  private remove(flow: Flow): void {
    const others = this.siblings(flow);
    if (others.length > 0) this.byPair.set(pairKey(flow.ends), others);
    else this.byPair.delete(pairKey(flow.ends));
    this.flows.delete(flow);
    this.events.removed(flow);
  }
}

function pairKey({ from, to, vlan }: FlowEnds): string {
  return `${Math.min(from, to)} ${Math.max(from, to)} ${vlan}`;
}

/** What the flow's path carries in the direction of `ends`. */
function carried({ sla, ends }: Flow, { from }: FlowEnds): readonly Match[] {
  return ends.from === from ? sla.cubes : sla.oneWay ? [] : sla.cubes.map(mirror);
}

/** Whether the flow's path would carry packets between `ends` for which the SLA has a narrower match. */
function hides(flow: Flow, sla: Sla, ends: FlowEnds): boolean {
  const between = matchOf({ ipv4_src: ends.from, ipv4_dst: ends.to, vlan_vid: vlanVid(ends.vlan) });
  const wider = (cube: Match) => (wide: Match) => narrowness(wide) < narrowness(cube) && wide.overlaps(cube);
  return sla.cubes.some((cube) => cube.overlaps(between) && carried(flow, ends).some(wider(cube)));
}

/** Whether the flow is the SLA's own for all of its packets between `ends`. */
function covers(flow: Flow, sla: Sla, ends: FlowEnds): boolean {
  return flow.sla === sla && sla.cubes.every((cube) => carried(flow, ends).some((own) => own.covers(cube)));
}

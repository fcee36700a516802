import { ALL_IPV4, ALL_IPV6, bitsOf, prefixMatch } from '@flowprism/hybrid';
import type { Change, Prefix } from '@flowprism/hybrid';
import { Match } from '@flowprism/openflow';
import type { PacketKey } from '@flowprism/openflow';
import { PortSet } from '@flowprism/policy';
import type { Dpid, Ownership, OwnershipEntry, Share } from '@flowprism/policy';
import { somePacket } from './search.ts';
import type { Line } from './search.ts';

/** A routed packet has no tag, since a VLAN is an interface of its own, and no pipeline fields. */
export const UNTAGGED = Match.ALL.with('vlan_vid', 0)
  .with('vlan_pcp', 0)
  .with('metadata', 0)
  .with('tunnel_id', 0);
export const FAMILIES = [ALL_IPV4, ALL_IPV6].map((all) => prefixMatch(all, 'dst'));

const packetsTo = (prefix: Prefix) => prefixMatch(prefix, 'dst').overlay(UNTAGGED);

/** What one slice may see and change on one router, under one policy. In doubt the answer is no. */
export class Rights {
  readonly name: string;
  private readonly rules: readonly (Line & { readonly reads: boolean })[];
  /** For IPv4 and IPv6: whether it sees every route, which spares the search for each. */
  private readonly seesFamily: Readonly<Record<32 | 128, boolean>>;

  constructor(
    readonly ownership: Ownership,
    readonly share: Share,
    dpid: Dpid,
  ) {
    const { name, flowspace } = share.slice;
    this.name = name;
    this.rules = (share.reads ? flowspace : [])
      .filter((rule) => (rule.switch ?? dpid) === dpid)
      .flatMap(({ cubes, ports, action }) =>
        cubes.map((cube) => ({ cube, ports, reads: action === 'read-only' })),
      );
    const seesAll = (all: Prefix) =>
      this.ownsPrefix(all, share.ports) ||
      somePacket(this.rules, packetsTo(all), share.ports, (rule) => !rule?.reads) === false;
    this.seesFamily = { 32: seesAll(ALL_IPV4), 128: seesAll(ALL_IPV6) };
  }

  get seesEverything(): boolean {
    return this.seesFamily[32] && this.seesFamily[128] && this.share.ports.isAll;
  }

  /** A route moves every packet to its prefix, from whichever port: so the slice must own them all. */
  ownsPrefix(prefix: Prefix, ports: PortSet): boolean {
    const packets = packetsTo(prefix);
    const foreign = (entry: OwnershipEntry | undefined) => entry?.owner?.name !== this.name;
    return somePacket(this.ownership.overlapping(packets), packets, ports, foreign) === false;
  }

  /** An ACL is narrowed to the slice's packets, so it needs only one. */
  ownsSome(match: Match): boolean {
    return routed(match).some((packets) => this.ownership.ownsSome(this.name, packets));
  }

  mayMark(match: Match, dscp: number): boolean {
    if (this.share.slice.rewrites === 'anywhere') return true;
    const rewrite = { set: Match.ALL.with('ip_dscp', dscp), unknown: Match.ALL };
    return routed(match).every((packets) => this.ownership.escape(this.name, packets, rewrite) === undefined);
  }

  mayWatchAcl(owner: string, match: Match): boolean {
    return owner === this.name || (this.share.reads && this.ownership.mayWatch(this.name, owner, match));
  }

  seesSample(key: PacketKey): boolean {
    const { ownership, name } = this;
    return (
      ownership.classify(key)?.owner?.name === name ||
      ownership.readers(key).some((reader) => reader.name === name)
    );
  }

  /** The interfaces of its topology, and the routes that carry a packet that it owns or watches. */
  sees(change: Change): boolean {
    switch (change.kind) {
      case 'interface':
        return this.share.ports.has(change.interface.port);
      case 'interfaceGone':
        return this.share.ports.has(change.port);
      case 'route':
        return this.seesPrefix(change.route.prefix);
      case 'routeGone':
        return this.seesPrefix(change.prefix);
      default:
        return true;
    }
  }

  private seesPrefix(prefix: Prefix): boolean {
    if (this.seesFamily[bitsOf(prefix.address)]) return true;
    const packets = packetsTo(prefix);
    const own = (entry: OwnershipEntry | undefined) => entry?.owner?.name === this.name;
    return (
      somePacket(this.ownership.overlapping(packets), packets, PortSet.ALL, own) === true ||
      somePacket(this.rules, packets, this.share.ports, (rule) => rule?.reads === true) === true
    );
  }
}

function routed(match: Match): Match[] {
  return FAMILIES.flatMap((family) => match.intersect(family)?.intersect(UNTAGGED) ?? []);
}

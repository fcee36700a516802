import { newPacketKey, VLAN_PRESENT } from '../match/fields.ts';
import type { FieldName, PacketKey } from '../match/fields.ts';
import { Match } from '../match/match.ts';
import { EthType, Icmpv6Type, IpProto } from '../model/constants.ts';
import { NO_DATA } from '../model/defaults.ts';
import { buildIpv4, buildIpv6, ipv6Bytes } from './ip.ts';
import { buildArp, buildEthernet, buildMpls } from './link.ts';
import { buildIcmp, buildSctp, buildTcp, buildUdp } from './transport.ts';
import type { Endpoints } from './transport.ts';

const MIN_FRAME_LENGTH = 60;

/** A packet of the match: the one whose wild bits are all zero. */
export function keyOf(match: Match): PacketKey {
  return newPacketKey().map((_, word) => match.valueAt(word));
}

/**
 * A valid frame with these headers. It leaves out what no frame of that ethertype and protocol can carry,
 * and has no IPv6 extension headers. An ethertype under 0x600 makes an 802.3 frame.
 */
export function buildFrame(key: PacketKey, payload: Buffer = NO_DATA): Buffer {
  const headers = new Headers(key);
  const vid = headers.number('vlan_vid');
  const ethType = headers.number('eth_type');
  const body = networkLayer(headers, payload);
  const frame = buildEthernet({
    dst: headers.number('eth_dst'),
    src: headers.number('eth_src'),
    vlan: vid & VLAN_PRESENT ? { vid, pcp: headers.number('vlan_pcp') } : undefined,
    ethType: ethType > EthType.NONE ? ethType : Math.min(body.length, 1500),
    payload: body,
  });
  return Buffer.concat([frame], Math.max(frame.length, MIN_FRAME_LENGTH));
}

class Headers {
  private readonly match: Match;

  constructor(key: PacketKey) {
    this.match = Match.ofKey(key);
  }

  bigint(name: FieldName): bigint {
    return this.match.get(name)!.value;
  }

  number(name: FieldName): number {
    return Number(this.bigint(name));
  }
}

function networkLayer(headers: Headers, payload: Buffer): Buffer {
  const ethType = headers.number('eth_type');
  const ip = {
    proto: headers.number('ip_proto'),
    tos: (headers.number('ip_dscp') << 2) | headers.number('ip_ecn'),
  };
  switch (ethType) {
    case EthType.IPV4: {
      const ends = { src: headers.number('ipv4_src'), dst: headers.number('ipv4_dst') };
      const body =
        ip.proto === IpProto.ICMP
          ? buildIcmp({ type: headers.number('icmpv4_type'), code: headers.number('icmpv4_code'), payload })
          : transportLayer(headers, ends, payload);
      return buildIpv4({ ...ip, ...ends, payload: body });
    }
    case EthType.IPV6: {
      const ends = { src: headers.bigint('ipv6_src'), dst: headers.bigint('ipv6_dst') };
      const body = (ip.proto === IpProto.ICMPV6 ? icmpv6 : transportLayer)(headers, ends, payload);
      return buildIpv6({ ...ip, ...ends, ttl: 255, label: headers.number('ipv6_flabel'), payload: body });
    }
    case EthType.ARP:
    case EthType.RARP: {
      const arp = buildArp({
        op: headers.number('arp_op'),
        sha: headers.number('arp_sha'),
        spa: headers.number('arp_spa'),
        tha: headers.number('arp_tha'),
        tpa: headers.number('arp_tpa'),
      });
      return Buffer.concat([arp, payload]);
    }
    case EthType.MPLS:
    case EthType.MPLS_MULTICAST: {
      const bottom = headers.number('mpls_bos') === 1;
      const rest = bottom ? payload : buildMpls({ label: 0, bottom: true, payload });
      return buildMpls({
        label: headers.number('mpls_label'),
        tc: headers.number('mpls_tc'),
        bottom,
        payload: rest,
      });
    }
    case EthType.PBB: {
      const tagAndInnerHeader = Buffer.alloc(18);
      tagAndInnerHeader.writeUInt32BE(headers.number('pbb_isid'));
      return Buffer.concat([tagAndInnerHeader, payload]);
    }
    default:
      // An LLC header that is not SNAP: null addresses, unnumbered information.
      return ethType > EthType.NONE ? payload : Buffer.concat([Buffer.from([0, 0, 3]), payload]);
  }
}

function transportLayer(headers: Headers, ends: Endpoints, payload: Buffer): Buffer {
  const ports = (proto: 'tcp' | 'udp' | 'sctp') => ({
    srcPort: headers.number(`${proto}_src`),
    dstPort: headers.number(`${proto}_dst`),
    payload,
  });
  switch (headers.number('ip_proto')) {
    case IpProto.TCP:
      return buildTcp(ports('tcp'), ends);
    case IpProto.UDP:
      return buildUdp(ports('udp'), ends);
    case IpProto.SCTP:
      return buildSctp(ports('sctp'));
    default:
      return payload;
  }
}

function icmpv6(headers: Headers, ends: Endpoints, payload: Buffer): Buffer {
  const type = headers.number('icmpv6_type');
  const code = headers.number('icmpv6_code');
  const solicits = type === Icmpv6Type.NEIGHBOR_SOLICIT;
  if (!solicits && type !== Icmpv6Type.NEIGHBOR_ADVERT) return buildIcmp({ type, code, payload }, ends);
  const option = Buffer.from([solicits ? 1 : 2, 1, 0, 0, 0, 0, 0, 0]);
  option.writeUIntBE(headers.number(solicits ? 'ipv6_nd_sll' : 'ipv6_nd_tll'), 2, 6);
  return buildIcmp(
    { type, code, payload: Buffer.concat([ipv6Bytes(headers.bigint('ipv6_nd_target')), option]) },
    ends,
  );
}

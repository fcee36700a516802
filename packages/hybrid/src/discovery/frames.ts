/** The frames that the controller sends, and the BPDUs that it reads. */
import {
  ArpOp,
  BROADCAST_MAC,
  buildArp,
  buildEthernet,
  buildLldp,
  EthType,
  formatMac,
  LLDP_MAC,
  LldpType,
  readLldp,
} from '@flowprism/openflow';
import type { Arp, Ethernet } from '@flowprism/openflow';
import { dpidOf, numberOf } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';

export const BPDU_MAC = 0x0180c2000000;
const MIN_FRAME_LENGTH = 60;
/** IEEE 802.1AB's "locally assigned" subtype, for chassis and port ids. */
const LOCAL_ID = '\x07';

export interface ArpFrame extends Partial<Arp> {
  readonly dst: number;
  readonly src: number;
  readonly vlan: number;
  readonly tpa: number;
}

/** By default a probe (RFC 5227): with no sender address, it teaches bridges and leaves ARP caches alone. */
export function arpFrame({ dst, src, vlan, ...arp }: ArpFrame): Buffer {
  const payload = buildArp({ op: ArpOp.REQUEST, sha: src, spa: 0, tha: 0, ...arp });
  const tag = vlan === 0 ? undefined : { vid: vlan };
  return Buffer.concat(
    [buildEthernet({ dst, src, vlan: tag, ethType: EthType.ARP, payload })],
    MIN_FRAME_LENGTH,
  );
}

/** LLDP stops at the first bridge; the broadcast kind crosses a whole region. */
export function probeFrame(kind: 'lldp' | 'broadcast', port: PortId, src: number, token: string): Buffer {
  const payload = buildLldp({
    chassisId: Buffer.from(LOCAL_ID + dpidOf(port)),
    portId: Buffer.from(LOCAL_ID + numberOf(port)),
    ttl: 120,
    optional: [{ type: LldpType.SYSTEM_NAME, value: Buffer.from(token) }],
  });
  return kind === 'lldp'
    ? buildEthernet({ dst: LLDP_MAC, src, ethType: EthType.LLDP, payload })
    : buildEthernet({ dst: BROADCAST_MAC, src, ethType: EthType.BDDP, payload });
}

export function readProbeToken({ payload }: Ethernet): string | undefined {
  return readLldp(payload)
    ?.optional.find(({ type }) => type === LldpType.SYSTEM_NAME)
    ?.value.toString();
}

export interface Bpdu {
  /** The root's priority and address. */
  readonly root: string;
  readonly cost: number;
  /** `cost` is the same all over an MST region. The region's own root, and the cost to that, are here. */
  readonly internal?: string;
  /** The address of the bridge that sent it. */
  readonly bridge: string;
  readonly topologyChange: boolean;
}

const LLC_FOR_STP = 0x424203;
const BpduType = { CONFIGURATION: 0, RAPID: 2 } as const;
const MSTP_VERSION = 3;
/** 802.1Q, 14.4. In an MST BPDU the sender's usual place holds the regional root. */
const Offset = { BRIDGE: 17, MST_LENGTH: 36, INTERNAL_COST: 89, MST_SENDER: 93, MST_END: 102 } as const;
const LEAST_MST_LENGTH = 64;

/** Reads the configuration BPDUs of STP, RSTP and MSTP (802.1D, 9.3). */
export function readBpdu({ payload }: Ethernet): Bpdu | undefined {
  if (payload.length < 38 || payload.readUIntBE(0, 3) !== LLC_FOR_STP) return undefined;
  const bpdu = payload.subarray(3);
  if (bpdu.readUInt16BE(0) !== 0) return undefined;
  if (bpdu[3] !== BpduType.CONFIGURATION && bpdu[3] !== BpduType.RAPID) return undefined;
  const mst =
    bpdu[2]! >= MSTP_VERSION &&
    bpdu.length >= Offset.MST_END &&
    bpdu.readUInt16BE(Offset.MST_LENGTH) >= LEAST_MST_LENGTH;
  const addressAt = (id: number) => bpdu.readUIntBE(id + 2, 6);
  const [root, sender] = [addressAt(5), addressAt(mst ? Offset.MST_SENDER : Offset.BRIDGE)];
  // Zeros name no bridge, and would join all the ports that hear them.
  if (root === 0 || sender === 0) return undefined;
  return {
    root: `${bpdu.toString('hex', 5, 7)}.${formatMac(root)}`,
    cost: bpdu.readUInt32BE(13),
    internal: mst ? `${addressAt(Offset.BRIDGE)}+${bpdu.readUInt32BE(Offset.INTERNAL_COST)}` : undefined,
    bridge: formatMac(sender),
    topologyChange: (bpdu[4]! & 1) === 1,
  };
}

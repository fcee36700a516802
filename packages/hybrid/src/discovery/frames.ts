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
  /** The address of the bridge that sent it. */
  readonly bridge: string;
  readonly topologyChange: boolean;
}

const LLC_FOR_STP = 0x424203;
const BpduType = { CONFIGURATION: 0, RAPID: 2 } as const;
const MSTP_VERSION = 3;
/** In an MST BPDU the usual place holds the regional root; the sender comes here (802.1Q, 14.4). */
const MST_SENDER_OFFSET = 93;

/** Reads the configuration BPDUs of STP, RSTP and MSTP (802.1D, 9.3). */
export function readBpdu({ payload }: Ethernet): Bpdu | undefined {
  if (payload.length < 38 || payload.readUIntBE(0, 3) !== LLC_FOR_STP) return undefined;
  const bpdu = payload.subarray(3);
  if (bpdu.readUInt16BE(0) !== 0) return undefined;
  if (bpdu[3] !== BpduType.CONFIGURATION && bpdu[3] !== BpduType.RAPID) return undefined;
  const sender = bpdu[2]! >= MSTP_VERSION && bpdu.length >= MST_SENDER_OFFSET + 8 ? MST_SENDER_OFFSET : 17;
  return {
    root: `${bpdu.toString('hex', 5, 7)}.${formatMac(bpdu.readUIntBE(7, 6))}`,
    cost: bpdu.readUInt32BE(13),
    bridge: formatMac(bpdu.readUIntBE(sender + 2, 6)),
    topologyChange: (bpdu[4]! & 1) === 1,
  };
}

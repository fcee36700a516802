/** The model uses the numbers of OpenFlow 1.3. The 1.0 codec converts at the wire. */
export const OF10 = 1;
export const OF13 = 4;
export type Version = typeof OF10 | typeof OF13;

export const HEADER_LENGTH = 8;
export const MAX_MESSAGE_LENGTH = 0xffff;

/** Reserved ports. OFPP_NONE of 1.0 is `ANY`. */
export const Port = {
  MAX: 0xffffff00,
  IN_PORT: 0xfffffff8,
  TABLE: 0xfffffff9,
  NORMAL: 0xfffffffa,
  FLOOD: 0xfffffffb,
  ALL: 0xfffffffc,
  CONTROLLER: 0xfffffffd,
  LOCAL: 0xfffffffe,
  ANY: 0xffffffff,
} as const;

export const NO_BUFFER = 0xffffffff;
/** As `maxLen` or miss length: send the whole packet. */
export const WHOLE_PACKET = 0xffff;
export const ALL_TABLES = 0xff;
export const ALL_QUEUES = 0xffffffff;
export const NO_COOKIE = 0xffffffffffffffffn;
export const Group = { MAX: 0xffffff00, ALL: 0xfffffffc, ANY: 0xffffffff } as const;
export const Meter = { MAX: 0xffff0000, ALL: 0xffffffff } as const;

export const FlowCommand = { ADD: 0, MODIFY: 1, MODIFY_STRICT: 2, DELETE: 3, DELETE_STRICT: 4 } as const;
/** `EMERGENCY` is 1.0's bit 2, moved so that it cannot be taken for RESET_COUNTS. */
export const FlowFlag = {
  SEND_FLOW_REM: 1,
  CHECK_OVERLAP: 2,
  RESET_COUNTS: 4,
  NO_PKT_COUNTS: 8,
  NO_BYT_COUNTS: 16,
  EMERGENCY: 0x10000,
} as const;
/** For group-mods and meter-mods. */
export const ModCommand = { ADD: 0, MODIFY: 1, DELETE: 2 } as const;
export const GroupType = { ALL: 0, SELECT: 1, INDIRECT: 2, FAST_FAILOVER: 3 } as const;
export const MeterFlag = { KBPS: 1, PKTPS: 2, BURST: 4, STATS: 8 } as const;
export const PacketInReason = { NO_MATCH: 0, ACTION: 1, INVALID_TTL: 2 } as const;
export const RemovedReason = { IDLE_TIMEOUT: 0, HARD_TIMEOUT: 1, DELETE: 2, GROUP_DELETE: 3 } as const;
export const PortReason = { ADD: 0, DELETE: 1, MODIFY: 2 } as const;
export const Role = { NO_CHANGE: 0, EQUAL: 1, MASTER: 2, SLAVE: 3 } as const;
/** Both versions agree on these bits; NO_STP, NO_RECV_STP and NO_FLOOD exist in 1.0 alone. */
export const PortConfig = {
  PORT_DOWN: 1,
  NO_STP: 2,
  NO_RECV: 4,
  NO_RECV_STP: 8,
  NO_FLOOD: 16,
  NO_FWD: 32,
  NO_PACKET_IN: 64,
} as const;
export const PortState = { LINK_DOWN: 1, BLOCKED: 2, LIVE: 4 } as const;
export const Capability = {
  FLOW_STATS: 1,
  TABLE_STATS: 2,
  PORT_STATS: 4,
  GROUP_STATS: 8,
  IP_REASM: 32,
  QUEUE_STATS: 64,
  ARP_MATCH_IP: 128,
  PORT_BLOCKED: 256,
} as const;
export const EthType = {
  /** What an 802.3 frame without a SNAP ethertype matches as. */
  NONE: 0x05ff,
  IPV4: 0x0800,
  ARP: 0x0806,
  RARP: 0x8035,
  VLAN: 0x8100,
  IPV6: 0x86dd,
  MPLS: 0x8847,
  MPLS_MULTICAST: 0x8848,
  QINQ: 0x88a8,
  LLDP: 0x88cc,
  PBB: 0x88e7,
  BDDP: 0x8942,
} as const;
export const IpProto = { ICMP: 1, TCP: 6, UDP: 17, ICMPV6: 58, SCTP: 132 } as const;
export const Icmpv6Type = { NEIGHBOR_SOLICIT: 135, NEIGHBOR_ADVERT: 136 } as const;

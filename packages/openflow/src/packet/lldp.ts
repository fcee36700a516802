/** The payload of an LLDP frame (IEEE 802.1AB). */
export const LLDP_MAC = 0x0180c200000e;
export const LldpType = {
  END: 0,
  CHASSIS_ID: 1,
  PORT_ID: 2,
  TTL: 3,
  SYSTEM_NAME: 5,
  ORGANIZATION: 127,
} as const;

const MAX_VALUE_LENGTH = 0x1ff;

export interface LldpTlv {
  readonly type: number;
  readonly value: Buffer;
}

export interface Lldp {
  /** Both ids begin with their subtype byte. */
  readonly chassisId: Buffer;
  readonly portId: Buffer;
  readonly ttl: number;
  readonly optional?: readonly LldpTlv[];
}

export function buildLldp({ chassisId, portId, ttl, optional = [] }: Lldp): Buffer {
  const tlvs: LldpTlv[] = [
    { type: LldpType.CHASSIS_ID, value: chassisId },
    { type: LldpType.PORT_ID, value: portId },
    { type: LldpType.TTL, value: Buffer.from([ttl >> 8, ttl]) },
    ...optional,
    { type: LldpType.END, value: Buffer.alloc(0) },
  ];
  return Buffer.concat(
    tlvs.flatMap(({ type, value }) => {
      if (value.length > MAX_VALUE_LENGTH)
        throw new RangeError(`an LLDP value holds at most ${MAX_VALUE_LENGTH} bytes`);
      return [Buffer.from([(type << 1) | (value.length >> 8), value.length]), value];
    }),
  );
}

/** Undefined unless the three mandatory elements come first and no element is cut short. */
export function readLldp(bytes: Buffer): Required<Lldp> | undefined {
  const tlvs: LldpTlv[] = [];
  for (let at = 0; at + 2 <= bytes.length;) {
    const header = bytes.readUInt16BE(at);
    if (header >> 9 === LldpType.END) break;
    const end = at + 2 + (header & MAX_VALUE_LENGTH);
    if (end > bytes.length) return undefined;
    tlvs.push({ type: header >> 9, value: bytes.subarray(at + 2, end) });
    at = end;
  }
  const [chassis, port, ttl, ...optional] = tlvs;
  if (chassis?.type !== LldpType.CHASSIS_ID || port?.type !== LldpType.PORT_ID) return undefined;
  if (ttl?.type !== LldpType.TTL || ttl.value.length < 2) return undefined;
  return { chassisId: chassis.value, portId: port.value, ttl: ttl.value.readUInt16BE(0), optional };
}

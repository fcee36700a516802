/** Reads a legacy switch's spanning tree and address table from BRIDGE-MIB (RFC 4188) and Q-BRIDGE-MIB (RFC 4363). */
import { formatMac } from '@flowprism/openflow';
import type { Session, Varbind } from 'net-snmp';
import type { SnmpSettings } from '../config/legacy-settings.ts';
import { bridgeName } from './topology.ts';
import type { LegacyMap } from './topology.ts';

const BRIDGE = '1.3.6.1.2.1.17';
const Oid = {
  /** Its first object is the bridge's address, with the instance `.0` or, from Net-SNMP's agent, without. */
  BASE: `${BRIDGE}.1`,
  PORT_STATE: `${BRIDGE}.2.15.1.3`,
  DESIGNATED_BRIDGE: `${BRIDGE}.2.15.1.8`,
  DESIGNATED_PORT: `${BRIDGE}.2.15.1.9`,
  FDB_PORT: `${BRIDGE}.4.3.1.2`,
  /** dot1qTpFdbPort, whose index has the filtering database before the address. */
  VLAN_FDB_PORT: `${BRIDGE}.7.1.2.2.1.2`,
} as const;
/** By dot1dStpPortState. Disabled and broken ports have no link. */
const STATES: Record<number, BridgePort['state']> = {
  2: 'blocked',
  3: 'settling',
  4: 'settling',
  5: 'forwarding',
};
const MAX_ROWS = 65_536;
const ROWS_PER_REQUEST = 40;

interface BridgePort {
  readonly port: number;
  readonly state: 'forwarding' | 'blocked' | 'settling';
  /** The bridge that speaks for the link, and its port there. */
  readonly designatedBridge: string;
  readonly designatedPort?: number;
}

export interface BridgeReport {
  readonly address: string;
  readonly ports: readonly BridgePort[];
  /** Addresses, each with a port on which it was learnt. One address may have a port in each VLAN. */
  readonly learnt: Iterable<readonly [mac: number, port: number]>;
}

/** Rejects unless the whole of it was read. A request is sent twice, `timeoutMs` apart. */
export async function readBridge(
  { host, port, community }: SnmpSettings,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<BridgeReport> {
  const { default: snmp } = await import('net-snmp');
  signal.throwIfAborted();
  const session = snmp.createSession(host, community, {
    port,
    version: snmp.Version2c,
    timeout: timeoutMs,
    retries: 1,
  });
  // An answer that cannot be parsed is reported here, and its request then times out.
  session.on('error', () => {});
  const close = () => session.close();
  signal.addEventListener('abort', close);
  try {
    const address = await readAddress(session);
    const states = await walk(session, Oid.PORT_STATE);
    const bridges = await walk(session, Oid.DESIGNATED_BRIDGE);
    const designatedPorts = await walk(session, Oid.DESIGNATED_PORT);
    const learnt = [...(await walk(session, Oid.FDB_PORT)), ...(await walk(session, Oid.VLAN_FDB_PORT))];
    // A master agent passes over a subagent that is too slow, and its tables then look short or empty.
    await readAddress(session);
    const linked = [...states].filter(([, state]) => STATES[Number(state)]);
    if (bridges.size > states.size || linked.some(([index]) => !bridges.has(index)))
      throw new Error('its table of ports was cut short');
    return {
      address,
      ports: linked.flatMap(([index, value]) => {
        const designatedBridge = addressOf(bridges.get(index), 8);
        if (!designatedBridge) return [];
        return {
          port: Number(index),
          state: STATES[Number(value)]!,
          designatedBridge,
          designatedPort: portNumber(designatedPorts.get(index)),
        };
      }),
      learnt: learnt.map(([index, port]) => [
        index
          .split('.')
          .slice(-6)
          .reduce((mac, byte) => mac * 256 + Number(byte), 0),
        Number(port),
      ]),
    };
  } finally {
    signal.removeEventListener('abort', close);
    if (!signal.aborted) close();
  }
}

async function readAddress(session: Session): Promise<string> {
  const base = await walk(session, Oid.BASE, 1);
  const address = addressOf(base.get('1.0') ?? base.get('1'), 6);
  if (!address) throw new Error('the agent does not serve it');
  return address;
}

/** A link shows at the end that does not speak for it. A host may be where it was learnt on a port that is no link. */
export function mapOf(
  reports: ReadonlyMap<string, BridgeReport>,
  names: ReadonlyMap<string, string>,
): { links: LegacyMap['links']; hosts: Map<number, string[]> } {
  const links = [];
  const trunks = new Set<string>();
  for (const [name, { address, ports }] of reports) {
    for (const { port, state, designatedBridge, designatedPort } of ports) {
      if (designatedBridge === address) continue;
      const other = bridgeName(names, designatedBridge);
      links.push({ a: name, b: other, blocked: state !== 'forwarding' });
      trunks.add(`${name} ${port}`).add(`${other} ${ownNumber(reports.get(other), designatedPort)}`);
    }
  }
  const hosts = new Map<number, string[]>();
  for (const [name, { learnt }] of reports) {
    const own = [...learnt].flatMap(([mac, port]) => (port > 0 && !trunks.has(`${name} ${port}`) ? mac : []));
    for (const mac of new Set(own)) hosts.set(mac, [...(hosts.get(mac) ?? []), name]);
  }
  return { links, hosts };
}

/** An agent may number its ports otherwise than its BPDUs do. Net-SNMP's does, and differently at each start. */
function ownNumber(report: BridgeReport | undefined, inBpdus: number | undefined): number | undefined {
  const speaks = (port: BridgePort) =>
    port.designatedBridge === report?.address && port.designatedPort === inBpdus;
  return report?.ports.find(speaks)?.port ?? inBpdus;
}

function walk(session: Session, column: string, maxRows = MAX_ROWS): Promise<Map<string, unknown>> {
  const rows = new Map<string, unknown>();
  let seen = 0;
  return new Promise((resolve, reject) => {
    const feed = (varbinds: Varbind[]) => {
      for (const { oid, value } of varbinds) rows.set(oid.slice(column.length + 1), value);
      seen += varbinds.length;
      return seen >= maxRows;
    };
    session.subtree(column, ROWS_PER_REQUEST, feed, (error) => (error ? reject(error) : resolve(rows)));
  });
}

/** The address that ends an id of this length. A port without spanning tree gives zeros, which name no bridge. */
function addressOf(value: unknown, length: number): string | undefined {
  const id = octets(value);
  const address = id?.length === length ? id.readUIntBE(length - 6, 6) : 0;
  return address === 0 ? undefined : formatMac(address);
}

/** Net-SNMP's agent for Linux bridges gives ids as text, such as `8000.020000000001`. */
function octets(value: unknown): Buffer | undefined {
  if (!Buffer.isBuffer(value)) return undefined;
  const digits = value.toString('latin1').replace(/[.:\s]/g, '');
  return /^(?:[\da-f]{12}|[\da-f]{16})$/i.test(digits) ? Buffer.from(digits, 'hex') : value;
}

/** Two bytes, or from that same agent a decimal number. The top four bits are the port's priority. */
function portNumber(value: unknown): number | undefined {
  if (!Buffer.isBuffer(value)) return undefined;
  return (value.length === 2 ? value.readUInt16BE(0) : Number(value.toString())) & 0xfff;
}

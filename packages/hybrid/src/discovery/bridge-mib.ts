/** Reads a legacy switch's spanning tree and address table from BRIDGE-MIB (RFC 4188). */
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
const TIMEOUT_MS = 2000;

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
  /** The port on which each address was learnt. */
  readonly learnt: ReadonlyMap<number, number>;
}

export async function readBridge(
  { host, port, community }: SnmpSettings,
  signal: AbortSignal,
): Promise<BridgeReport> {
  const { default: snmp } = await import('net-snmp');
  signal.throwIfAborted();
  const session = snmp.createSession(host, community, {
    port,
    version: snmp.Version2c,
    timeout: TIMEOUT_MS,
    retries: 1,
  });
  // An answer that cannot be parsed is reported here, and its request then times out.
  session.on('error', () => {});
  const close = () => session.close();
  signal.addEventListener('abort', close);
  try {
    const base = await walk(session, Oid.BASE, 1);
    const address = octets(base.get('1.0') ?? base.get('1'));
    if (address?.length !== 6) throw new Error('the agent does not serve it');
    const states = await walk(session, Oid.PORT_STATE);
    const bridges = await walk(session, Oid.DESIGNATED_BRIDGE);
    const designatedPorts = await walk(session, Oid.DESIGNATED_PORT);
    const learnt = await walk(session, Oid.FDB_PORT);
    return {
      address: formatMac(address.readUIntBE(0, 6)),
      ports: [...states].flatMap(([index, value]) => {
        const state = STATES[Number(value)];
        const bridge = octets(bridges.get(index));
        if (!state || bridge?.length !== 8) return [];
        const designatedBridge = formatMac(bridge.readUIntBE(2, 6));
        return {
          port: Number(index),
          state,
          designatedBridge,
          designatedPort: portNumber(designatedPorts.get(index)),
        };
      }),
      learnt: new Map(
        [...learnt].map(([index, value]) => [
          index.split('.').reduce((mac, byte) => mac * 256 + Number(byte), 0),
          Number(value),
        ]),
      ),
    };
  } finally {
    signal.removeEventListener('abort', close);
    if (!signal.aborted) close();
  }
}

/** A link shows at the end that does not speak for it. A host is where it was learnt on a port that is no link. */
export function mapOf(
  reports: ReadonlyMap<string, BridgeReport>,
  names: ReadonlyMap<string, string>,
): { links: LegacyMap['links']; hosts: Map<number, string> } {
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
  const hosts = new Map<number, string>();
  for (const [name, { learnt }] of reports) {
    for (const [mac, port] of learnt) if (port > 0 && !trunks.has(`${name} ${port}`)) hosts.set(mac, name);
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

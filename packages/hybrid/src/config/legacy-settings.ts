/** Reads `hybrid.topology`. */
import { formatMac } from '@flowprism/openflow';
import { parseDpid, unknownWord } from '@flowprism/policy';
import type { HostAddress } from '../discovery/station.ts';
import type { LegacyMap } from '../discovery/topology.ts';
import { UnionFind } from '../graph/index.ts';
import { describePort, portId } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { isName, NAME_RULE, quote, readHostIp, readMac, within } from './values.ts';
import type { Complain } from './values.ts';

export interface SnmpSettings {
  readonly host: string;
  readonly port: number;
  readonly community: string;
}

export interface LegacyDocument {
  readonly switches?: (
    string | { name: string; mac?: string; snmp?: Partial<SnmpSettings> & { host: string } }
  )[];
  readonly links?: { from: string | number; to: string | number; port?: number; blocked?: boolean }[];
  readonly hosts?: { ip: string; vlan?: number; mac?: string; switch?: string; router?: boolean }[];
}

export interface LegacySettings extends Omit<LegacyMap, 'names'> {
  readonly switches: readonly {
    readonly name: string;
    readonly mac?: string;
    readonly snmp?: SnmpSettings;
  }[];
  readonly hosts: readonly (HostAddress & {
    readonly mac?: number;
    readonly switch?: string;
    readonly router?: boolean;
  })[];
}

export function readLegacy(document: LegacyDocument, complain: Complain): LegacySettings {
  const numbers = new Map<string, number>();
  const switches = (document.switches ?? []).map((written, i) => {
    const { name, mac, snmp } = typeof written === 'string' ? { name: written } : written;
    const at = within(complain, 'switches', i);
    if (!isName(name)) at([], `${quote(name)} cannot name a switch; ${NAME_RULE}`);
    else if (parseDpid(name)) at([], `${name} reads as a datapath id; name the legacy switch otherwise`);
    else if (numbers.has(name)) at([], `legacy switch ${name} is declared twice; remove or rename one`);
    numbers.set(name, i);
    const address = readMac(mac, within(at, 'mac'));
    return {
      name,
      mac: address === undefined ? undefined : formatMac(address),
      snmp: snmp && { port: 161, community: 'public', ...snmp },
    };
  });
  const known = (name: string, at: Complain) => {
    if (numbers.has(name)) return true;
    at(
      [],
      numbers.size > 0
        ? unknownWord('legacy switch', name.slice(0, 60), [...numbers.keys()])
        : `declare ${quote(name)} under switches`,
    );
    return false;
  };

  const links: LegacyMap['links'][number][] = [];
  const attachments = new Map<PortId, string>();
  const forest = new UnionFind(switches.length);
  (document.links ?? []).forEach(({ from, to, port, blocked = false }, i) => {
    const at = within(complain, 'links', i);
    const ends = Object.entries({ from, to }).map(([key, name]) => ({
      key,
      name: String(name),
      dpid: parseDpid(name),
    }));
    const dpid = ends.find((end) => end.dpid)?.dpid;
    const legacy = ends.filter((end) => !end.dpid);
    if (!legacy.every(({ key, name }) => known(name, within(at, key)))) return;
    const [a, b] = legacy.map(({ name }) => name);
    if (a === undefined) at([], 'links between OpenFlow switches are discovered; remove this one');
    else if (dpid) {
      if (port === undefined) return at([], `add port, the port of switch ${dpid} that leads to ${a}`);
      if (blocked) at(['blocked'], 'spanning tree never blocks a link of an OpenFlow switch; remove blocked');
      if (attachments.has(portId(dpid, port)))
        at(['port'], `${describePort(portId(dpid, port))} is already linked; remove one link`);
      attachments.set(portId(dpid, port), a);
    } else {
      if (port !== undefined) at(['port'], 'only OpenFlow switches take ports; remove it');
      if (!blocked && !forest.union(numbers.get(a)!, numbers.get(b!)!)) {
        at([], `the link ${a} – ${b} closes a loop; put blocked: true on the one that spanning tree blocks`);
      }
      links.push({ a, b: b!, blocked });
    }
  });

  const hosts = (document.hosts ?? []).map(({ ip, vlan = 0, mac, ...rest }, i) => {
    const at = within(complain, 'hosts', i);
    if (rest.switch !== undefined) known(rest.switch, within(at, 'switch'));
    return { ...rest, ip: readHostIp(ip, within(at, 'ip')), vlan, mac: readMac(mac, within(at, 'mac')) };
  });
  return { switches, links, attachments, hosts };
}

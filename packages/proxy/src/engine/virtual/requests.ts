/** Sorts a guest's requests: those that the virtual switch answers itself, and those for the driver. */
import { createHmac } from 'node:crypto';
import { ALL_TABLES, OF10, Port, Role } from '@flowprism/openflow';
import type { Message, PortDesc, StatsRequest } from '@flowprism/openflow';
import { Refusal } from '../datapath/events.ts';
import { VERSION } from '../version.ts';
import type { Guest } from './guest.ts';
import { askPortStats, askQueueConfig, askQueueStats } from './port-questions.ts';

/** The twelve actions of OpenFlow 1.0. */
const ACTIONS_10 = 0xfff;
/** As many ports as fit in a 1.0 features reply, and the highest that 1.0 can number. */
const MAX_PORTS_10 = 1_364;
const LAST_PORT_10 = 0xfeff;

const WRITES = new Set<Message['type']>([
  'flowMod',
  'packetOut',
  'groupMod',
  'meterMod',
  'portMod',
  'tableMod',
]);

/** Controllers pick a driver by this, so it must not name Open vSwitch: Nicira extensions are refused. */
export const DESCRIPTION = { manufacturer: 'flowprism', hardware: 'flowprism virtual switch' } as const;

/** Ends the software description, so that a proxy knows its own virtual switches when one dials it. The nodes of a cluster share it. */
export function proxyMark(secret: Buffer): string {
  return `(proxy ${createHmac('sha256', secret).update('description').digest('hex').slice(0, 12)})`;
}

export function handleRequest(guest: Guest, message: Message, raw: Buffer): void {
  const { slice } = guest;
  const { driver, facts } = slice.datapath;
  const { xid } = message;
  if (guest.role === Role.SLAVE && WRITES.has(message.type)) {
    throw new Refusal('badRequest.isSlave', 'the connection has the slave role');
  }
  switch (message.type) {
    case 'featuresRequest': {
      const ports = guest.version === OF10 ? portsFor(guest).slice(0, MAX_PORTS_10) : [];
      const features = { ...facts.features, actions: ACTIONS_10, ...driver.features(guest.version) };
      return guest.send({ ...features, xid, ports });
    }
    case 'getConfigRequest':
      return guest.send({
        type: 'getConfigReply',
        xid,
        flags: guest.configFlags,
        missSendLen: guest.missLength,
      });
    case 'setConfig':
      guest.configFlags = message.flags;
      guest.missLength = message.missSendLen;
      return;
    case 'getAsyncRequest':
      return guest.send({ ...guest.masks, type: 'getAsyncReply', xid });
    case 'setAsync':
      guest.masks = message;
      return;
    case 'roleRequest':
      return slice.roles.request(guest, message, slice.guests);
    case 'barrierRequest':
      if (driver.barrier) return driver.barrier(guest, message, raw);
      return slice.lane.barrier(() => guest.send({ type: 'barrierReply', xid }));
    case 'portMod':
      if (!slice.share.writes) throw new Refusal('portModFailed.eperm', 'the slice is read-only');
      slice.ports.modify(message);
      slice.refreshPorts();
      return driver.update();
    case 'tableMod':
      // OpenFlow 1.3 leaves a table nothing to configure.
      if (message.tableId === ALL_TABLES || message.tableId < driver.features(guest.version).tables) return;
      throw new Refusal('tableModFailed.badTable', `there is no table ${message.tableId}`);
    case 'queueConfigRequest':
      return askQueueConfig(guest, message, raw);
    case 'statsRequest':
      return handleStats(guest, message, raw);
    case 'flowMod':
    case 'packetOut':
    case 'groupMod':
    case 'meterMod':
    case 'experimenter':
      return driver.fromGuest(guest, message, raw);
    case 'error':
      // Answering an error with an error would never end.
      return;
    default:
      throw new Refusal('badRequest.badType', `a switch does not take ${message.type} messages`);
  }
}

function handleStats(guest: Guest, request: StatsRequest, raw: Buffer): void {
  const { datapath, name } = guest.slice;
  const { body, xid } = request;
  switch (body.kind) {
    case 'desc':
      return guest.sendStats(xid, {
        kind: 'desc',
        ...DESCRIPTION,
        serial: datapath.dpid,
        datapath: `slice ${name}`,
        ...datapath.driver.description,
        software: `${datapath.driver.description?.software ?? VERSION} ${proxyMark(datapath.host.secret)}`,
      });
    case 'portDesc':
      return guest.sendStats(xid, { kind: 'portDesc', entries: portsFor(guest) });
    case 'port':
      return askPortStats(guest, body.port, raw);
    case 'queue':
      return askQueueStats(guest, body, raw);
    default:
      return datapath.driver.fromGuest(guest, request, raw);
  }
}

function portsFor(guest: Guest): PortDesc[] {
  return [...guest.slice.ports.visible.values()].filter((port) => canName(guest, port.port));
}

/** A 1.0 guest cannot be shown a port whose number needs more than 16 bits. */
export function canName(guest: Guest, port: number): boolean {
  return guest.version !== OF10 || port <= LAST_PORT_10 || port > Port.MAX;
}

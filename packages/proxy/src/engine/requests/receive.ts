/** Sorts a guest's requests: those that the virtual switch answers itself, and those for the driver. */
import { ALL_TABLES, bytesIn, decode, OF10, OpenFlowError, Role } from '@flowprism/openflow';
import type { Message, PortDesc, StatsRequest } from '@flowprism/openflow';
import { MUCH_EFFORT } from '../datapath/datapath.ts';
import { Refusal } from '../refusal.ts';
import { VERSION } from '../version.ts';
import { DESCRIPTION, proxyMark } from '../virtual/description.ts';
import type { Driver } from '../virtual/driver.ts';
import type { Guest } from '../virtual/guest.ts';
import type { VirtualSwitch } from '../virtual/virtual-switch.ts';
import { awaiting } from '../work.ts';
import { askPortStats, askQueueConfig, askQueueStats } from './port-questions.ts';

/** The twelve actions of OpenFlow 1.0. */
const ACTIONS_10 = 0xfff;
/** As many ports as fit in a 1.0 features reply. */
const MAX_PORTS_10 = 1_364;

const WRITES = new Set<Message['type']>([
  'flowMod',
  'packetOut',
  'groupMod',
  'meterMod',
  'portMod',
  'tableMod',
]);

/** Handles one message whose turn has come. */
export function receive(
  driver: Driver,
  slice: VirtualSwitch,
  guest: Guest,
  view: DataView,
  start: number,
): void {
  slice.counters.messages++;
  try {
    if (view.getUint8(start) !== guest.version)
      throw new OpenFlowError('badRequest.badVersion', 'not the agreed version');
    if (slice.traced) slice.trace('from-guest', decode(guest.version, bytesIn(view, start)));
    if (guest.role !== Role.SLAVE && driver.fromGuestInPlace?.(guest, view, start)) return;
    const raw = Buffer.from(bytesIn(view, start));
    slice.datapath.effort += MUCH_EFFORT;
    handle(driver, slice, guest, decode(guest.version, raw), raw);
  } catch (error) {
    slice.datapath.effort += MUCH_EFFORT;
    slice.fail(guest, error, Buffer.from(bytesIn(view, start)));
  }
}

function handle(driver: Driver, slice: VirtualSwitch, guest: Guest, message: Message, raw: Buffer): void {
  const { facts } = slice.datapath;
  const { xid } = message;
  if (guest.role === Role.SLAVE && WRITES.has(message.type)) {
    throw new Refusal('badRequest.isSlave', 'the connection has the slave role');
  }
  switch (message.type) {
    case 'featuresRequest': {
      const ports = guest.version === OF10 ? portsFor(slice, guest).slice(0, MAX_PORTS_10) : [];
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
      return slice.transactions.barrier(() =>
        guest.replies.after(() => guest.send({ type: 'barrierReply', xid })),
      );
    case 'portMod':
      if (!slice.share.writes) throw new Refusal('portModFailed.eperm', 'the slice is read-only');
      slice.ports.modify(message);
      return slice.work.run(awaiting((applied) => driver.update(() => slice.refreshPorts(), applied)));
    case 'tableMod':
      // OpenFlow 1.3 leaves a table nothing to configure.
      if (message.tableId === ALL_TABLES || message.tableId < driver.features(guest.version).tables) return;
      throw new Refusal('tableModFailed.badTable', `there is no table ${message.tableId}`);
    case 'queueConfigRequest':
      return askQueueConfig(slice, driver.queueOf(slice), guest, message, raw);
    case 'statsRequest':
      return handleStats(driver, slice, guest, message, raw);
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

function handleStats(
  driver: Driver,
  slice: VirtualSwitch,
  guest: Guest,
  request: StatsRequest,
  raw: Buffer,
): void {
  const { datapath, name } = slice;
  const { body, xid } = request;
  switch (body.kind) {
    case 'desc':
      return guest.sendStats(xid, {
        kind: 'desc',
        ...DESCRIPTION,
        serial: datapath.dpid,
        datapath: `slice ${name}`,
        ...driver.description,
        software: `${driver.description?.software ?? VERSION} ${proxyMark(datapath.host.secret)}`,
      });
    case 'portDesc':
      return guest.sendStats(xid, { kind: 'portDesc', entries: portsFor(slice, guest) });
    case 'port':
      return askPortStats(slice, guest, body.port, raw);
    case 'queue':
      return askQueueStats(slice, driver.queueOf(slice), guest, body, raw);
    default:
      return driver.fromGuest(guest, request, raw);
  }
}

function portsFor(slice: VirtualSwitch, guest: Guest): PortDesc[] {
  return [...slice.ports.visible.values()].filter((port) => guest.canName(port.port));
}

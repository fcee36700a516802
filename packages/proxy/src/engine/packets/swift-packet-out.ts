/** The hot path for a packet-out with plain outputs or a flood. It sends the same bytes as `onPacketOut`. */
import {
  MAX_MESSAGE_LENGTH,
  MessageType13,
  newPacketKey,
  OF10,
  Port,
  port10To13,
  port13To10,
  readPacketKey,
} from '@flowprism/openflow';
import { copyBytes } from '../wire/batch.ts';
import { PlainOutputs } from '../flows/plain-outputs.ts';
import type { Tenant } from '../flows/tenant.ts';
import { NOT_A_RULE, QUOTED_BYTES } from '../flows/undo.ts';
import type { Guest } from '../virtual/guest.ts';
import { isProbe } from './probes.ts';

const NO_BUFFER = -1;
const ACTIONS_10 = 16;
const ACTIONS_13 = 24;
const LAST_PORT_10 = 0xfeff;

const key = newPacketKey();
const outputs = new PlainOutputs();

export function swiftPacketOut(
  tenant: Tenant,
  guest: Guest,
  view: DataView,
  start: number,
  length: number,
): boolean {
  const { scope, driver, datapath, book } = tenant;
  const { outbox } = datapath;
  const from10 = guest.version === OF10;
  const actionsAt = start + (from10 ? ACTIONS_10 : ACTIONS_13);
  const end = start + length;
  if (!scope.swiftPackets || actionsAt > end) return false;
  const bufferId = view.getInt32(start + 8);
  const inPort = from10 ? port10To13(view.getUint16(start + 12)) : view.getUint32(start + 12);
  const dataAt = actionsAt + view.getUint16(start + (from10 ? 14 : 16));
  if (dataAt === actionsAt || dataAt > end) return false;
  if (inPort !== Port.CONTROLLER && (inPort > LAST_PORT_10 || !scope.ports.has(inPort))) return false;
  if (!outputs.read(scope, guest.version, view, actionsAt, dataAt, inPort)) return false;

  const head = outbox.version === OF10 ? ACTIONS_10 : ACTIONS_13;
  const actions = outputs.length(outbox.version);
  const data = bufferId === NO_BUFFER ? end - dataAt : 0;
  if (head + actions + data > MAX_MESSAGE_LENGTH) return false;
  if (bufferId === NO_BUFFER) {
    if (driver.readings.debatable(view, dataAt, end)) return false;
    if (!readPacketKey(view, dataAt, end, inPort, key) || isProbe(key)) return false;
    if (scope.ownership.ownerOf(key) !== scope.slice) return false;
  } else if (!driver.buffers.cameFrom(bufferId, inPort) || !driver.buffers.take(bufferId, scope.id))
    return false;

  const quoted = book.store.keep(view, start, Math.min(length, QUOTED_BYTES));
  const xid = guest.slice.lane.openInPlace(guest, quoted, NOT_A_RULE);
  const at = outbox.reserve(head + actions + data);
  const out = outbox.view;
  out.setInt32(at + 8, bufferId);
  if (outbox.version === OF10) out.setInt32(at + 12, (port13To10(inPort) << 16) | actions);
  else {
    out.setInt32(at + 12, inPort);
    out.setInt32(at + 16, actions << 16);
    out.setInt32(at + 20, 0);
  }
  copyBytes(view, dataAt, data, out, outputs.write(outbox.version, out, at + head));
  outbox.commit(MessageType13.PACKET_OUT, xid, at + head + actions + data);
  return true;
}

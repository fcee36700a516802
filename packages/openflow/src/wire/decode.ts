import { HEADER_LENGTH, OF10 } from '../model/constants.ts';
import type { Version } from '../model/constants.ts';
import { OpenFlowError } from '../model/errors.ts';
import type { Experimenter, Message } from '../model/messages.ts';
import type { MessageTable } from './bodies/body.ts';
import { NICIRA, NiciraSubtype, role10 } from './bodies/session.ts';
import { Reader } from './bytes/reader.ts';
import { MessageType13 } from './message-types.ts';
import { MESSAGES10, MESSAGES13 } from './messages.ts';

function byNumber(table: MessageTable) {
  return new Map(
    Object.entries(table).map(([type, [number, layout]]) => [number, { type, read: layout.read }]),
  );
}

const READERS10 = byNumber(MESSAGES10);
const READERS13 = byNumber(MESSAGES13);

/** These two are sent before a version is settled. */
function isNegotiation(number: number, body: Reader): boolean {
  if (number === MessageType13.HELLO) return true;
  return number === MessageType13.ERROR && body.remaining >= 2 && body.view.getUint16(body.at) === 0;
}

/**
 * Decodes one whole message, or throws the OpenFlowError to answer it with. Buffers in the result alias `bytes`.
 *
 * What a guest can send is checked strictly. What a switch reports may hold more than the model does:
 * unknown parts are left out, and a flow or group that lost any is marked `opaque`.
 */
export function decode(version: Version, bytes: Buffer): Message {
  const reader = Reader.of(bytes);
  reader.skip(HEADER_LENGTH);
  const number = bytes[1]!;
  const length = reader.view.getUint16(2);
  if (length !== bytes.length) {
    throw new OpenFlowError(
      'badRequest.badLen',
      `the header says ${length} bytes, but there are ${bytes.length}`,
    );
  }
  if (bytes[0] !== version && !isNegotiation(number, reader)) {
    throw new OpenFlowError(
      'badRequest.badVersion',
      `version ${bytes[0]} on a connection of version ${version}`,
    );
  }
  const known = (version === OF10 ? READERS10 : READERS13).get(number);
  if (!known) throw new OpenFlowError('badRequest.badType', `this version has no message of type ${number}`);

  // Each body is a fresh object, and the tables tie it to its type.
  const message = known.read(reader) as { type: string; xid: number };
  reader.finish();
  message.type = known.type;
  message.xid = reader.view.getUint32(4);
  return version === OF10 && known.type === 'experimenter'
    ? asRole(message as Experimenter)
    : (message as Message);
}

function asRole(message: Experimenter): Message {
  const { experimenter, subtype, xid } = message;
  if (experimenter !== NICIRA) return message;
  if (subtype !== NiciraSubtype.roleRequest && subtype !== NiciraSubtype.roleReply) return message;
  const reader = Reader.of(message.data);
  const body = role10.read(reader);
  reader.finish();
  return { type: subtype === NiciraSubtype.roleRequest ? 'roleRequest' : 'roleReply', xid, ...body };
}

/** Settling on a version with a peer (OpenFlow 1.3, section 6.3.1). */
import { decode, encode, MessageType13, OF10, OF13 } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';

const SPOKEN = [OF13, OF10] as const;
/** The wire version of OpenFlow 1.5, the last. */
const LAST_VERSION = 6;
/** An error is a header, a type and a code, and for HELLO_FAILED (type 0) then a text. */
const [ERROR_TYPE, ERROR_TEXT, HELLO_FAILED] = [8, 12, 0];
const MAX_QUOTED = 200;

/** What a peer's HELLO says. */
export interface Offer {
  readonly highest: number;
  readonly bitmap: readonly number[] | undefined;
}

/** Undefined if the message is no HELLO. */
export function readOffer(message: Buffer): Offer | undefined {
  if (message[1] !== MessageType13.HELLO) return undefined;
  const highest = message[0]!;
  try {
    const hello = decode(OF13, message);
    return { highest, bitmap: hello.type === 'hello' ? hello.versions : undefined };
  } catch {
    // The body of a HELLO must be ignored where it is not understood.
    return { highest, bitmap: undefined };
  }
}

export function commonVersion({ highest, bitmap }: Offer): Version | undefined {
  const offered = bitmap ?? [Math.min(highest, OF13)];
  return SPOKEN.find((version) => offered.includes(version));
}

/**
 * Our HELLO, in the form of the peer's. Floodlight 0.91 and POX up to `eel` hang up on one that has a body, so
 * the bitmap goes only to a peer that sent one. A peer that has said nothing gets a bare 1.3, which old ones take too.
 */
export function helloFor(offer: Offer | undefined): Buffer {
  if (offer?.bitmap) return encode(OF13, { type: 'hello', xid: 0, versions: SPOKEN });
  return encode(offer?.highest === OF10 ? OF10 : OF13, { type: 'hello', xid: 0 });
}

/** Both sides' versions, for the log. */
export function describeOffers({ highest, bitmap }: Offer): string {
  const theirs = bitmap ? bitmap.map(versionName).join(', ') || 'none' : versionName(highest);
  return `flowprism speaks OpenFlow 1.0 and 1.3; the peer offers ${theirs}`;
}

/** What the peer says, if the message is a HELLO_FAILED. It has the same form in every version. */
export function readRefusal(message: Buffer): string | undefined {
  if (message[1] !== MessageType13.ERROR || message.length < ERROR_TEXT) return undefined;
  if (message.readUInt16BE(ERROR_TYPE) !== HELLO_FAILED) return undefined;
  const text = message.toString('latin1', ERROR_TEXT, ERROR_TEXT + MAX_QUOTED);
  return text.replace(/[^ -~]+/g, ' ').trim();
}

export function versionName(version: number): string {
  return version >= OF10 && version <= LAST_VERSION ? `1.${version - 1}` : `wire version ${version}`;
}

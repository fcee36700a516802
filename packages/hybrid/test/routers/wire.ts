/** Builders of what zebra and sFlow exporters send. */
import { buildFrame, keyOf } from '@flowprism/openflow';
import { parseMatch } from '@flowprism/policy';
import { parseAddress, parsePrefix } from '../../src/routers/index.ts';

const le = (size, value) => {
  const bytes = Buffer.alloc(size);
  bytes.writeUIntLE(value, 0, size);
  return bytes;
};
const be = (...words) => Buffer.concat(words.map((word) => le(4, word).reverse()));
const padded = (bytes) => Buffer.concat([bytes, Buffer.alloc(-bytes.length & 3)]);
const ip = (text) => Buffer.from(parseAddress(text), 'hex');
const attribute = (type, value) => padded(Buffer.concat([le(2, 4 + value.length), le(2, type), value]));

function netlink(type, ...parts) {
  const body = Buffer.concat(parts);
  return Buffer.concat([le(4, 16 + body.length), le(2, type), Buffer.alloc(10), body]);
}

/** `via` is the id of a next-hop object, or a list of [port, gateway]. None makes a delete. */
export function routeMessage(text, via?) {
  const { address, length } = parsePrefix(text);
  const head = Buffer.from([address.length === 8 ? 2 : 10, length, 0, 0, 254, 188, 0, 1, 0, 0, 0, 0]);
  const destination = attribute(1, Buffer.from(address, 'hex'));
  if (via === undefined) return netlink(25, head, destination);
  if (typeof via === 'number') return netlink(24, head, destination, attribute(30, le(4, via)));
  const hops = via.map(([port, gateway]) => {
    const inner = attribute(5, ip(gateway));
    return Buffer.concat([le(2, 8 + inner.length), le(2, 0), le(4, port), inner]);
  });
  return netlink(24, head, destination, attribute(0x8000 | 9, Buffer.concat(hops)));
}

export const hopObject = (id, port, gateway) =>
  netlink(
    104,
    Buffer.alloc(8),
    attribute(1, le(4, id)),
    attribute(5, le(4, port)),
    attribute(6, ip(gateway)),
  );

export function groupObject(id, members) {
  const entries = Buffer.concat(members.flatMap((member) => [le(4, member), le(4, 0)]));
  return netlink(104, Buffer.alloc(8), attribute(1, le(4, id)), attribute(2, entries));
}

export function fpmFrame(...messages) {
  const body = Buffer.concat(messages);
  return Buffer.concat([Buffer.from([1, 1]), le(2, 4 + body.length).reverse(), body]);
}

/** The start of a 1,000-byte frame. */
export function headerOf(match) {
  const key = keyOf(parseMatch(match).cubes[0]);
  return buildFrame(key, Buffer.alloc(958)).subarray(0, 80);
}

export function sflowDatagram(header, { expanded = false, rate = 100 } = {}) {
  const opaque = (format, body) => Buffer.concat([be(format, body.length), body]);
  const raw = opaque(1, Buffer.concat([be(1, 1004, 4, header.length), padded(header)]));
  const fields = expanded ? be(7, 0, 2, rate, 0, 0, 0, 2, 0, 3) : be(7, 2, rate, 0, 0, 2, 3);
  const flow = opaque(expanded ? 3 : 1, Buffer.concat([fields, be(2), opaque(1001, be(0, 0, 0, 0)), raw]));
  return Buffer.concat([be(5, 1, 0x7f000001, 0, 1, 1000, 2), opaque(2, be(1, 2, 0)), flow]);
}

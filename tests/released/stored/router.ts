/* A recorded router agent, played back to a proxy. It needs neither root nor a router. */
import { connect } from 'node:net';
import { encode, OF13 } from '@flowprism/openflow';
import type { Scope } from '../release.ts';
import { onMessages, read } from './wiretap.ts';

/** A conversation, in hex, with every xid 0. */
export interface Conversation {
  readonly hello: string;
  /** By kind of request: the first that the proxy sent, and all that the agent sent in answer. */
  readonly turns: Record<string, { request: string; answers: string[] }>;
}

/** What any agent without ACLs answers, by kind of request. */
const ROUTINE = {
  echoRequest: { type: 'echoReply' },
  barrierRequest: { type: 'barrierReply' },
  'stats flow': { type: 'statsReply', body: { kind: 'flow', entries: [] } },
};
const SUBSCRIBE = 'experimenter 1';

const xidOf = (bytes: Buffer) => bytes.readUInt32BE(4);

function withXid(bytes: Buffer, xid: number): Buffer {
  const copy = Buffer.from(bytes);
  copy.writeUInt32BE(xid, 4);
  return copy;
}

const hexOf = (bytes: Buffer) => withXid(bytes, 0).toString('hex');

function kindOf(bytes: Buffer): string {
  const message = read(bytes);
  if (message.type === 'experimenter') return `experimenter ${message.subtype}`;
  return message.type === 'statsRequest' ? `stats ${message.body.kind}` : message.type;
}

export function conversationOf(fromProxy: Buffer[], [hello, ...fromAgent]: Buffer[]): Conversation {
  const turns: Conversation['turns'] = {};
  for (const request of fromProxy) {
    const kind = kindOf(request);
    if (kind === 'hello' || kind in ROUTINE) continue;
    const answers = fromAgent.filter((bytes) =>
      kind === SUBSCRIBE ? kindOf(bytes) === 'experimenter 2' : xidOf(bytes) === xidOf(request),
    );
    turns[kind] ??= { request: hexOf(request), answers: answers.map(hexOf) };
  }
  return { hello: hexOf(hello), turns };
}

/** Returns the first request of each kind, as they arrive. */
export function playAgent(scope: Scope, port: number, { hello, turns }: Conversation): Map<string, string> {
  const heard = new Map<string, string>();
  const socket = connect(port, '127.0.0.1').on('error', () => {});
  scope.teardown(() => void socket.destroy());
  socket.write(Buffer.from(hello, 'hex'));
  onMessages(socket, (request) => {
    const kind = kindOf(request);
    if (!heard.has(kind)) heard.set(kind, hexOf(request));
    if (kind in ROUTINE) socket.write(encode(OF13, { ...read(request), ...ROUTINE[kind] }));
    for (const answer of turns[kind]?.answers ?? [])
      socket.write(withXid(Buffer.from(answer, 'hex'), kind === SUBSCRIBE ? 0 : xidOf(request)));
  });
  return heard;
}

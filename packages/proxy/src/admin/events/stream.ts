/** The WebSocket at /api/v1/events. A client that reads too slowly loses events, and is told how many. */
import type { IncomingMessage, Server } from 'node:http';
import { STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import type { WebSocket, WebSocketServer } from 'ws';
import type { Work } from '../../engine/work.ts';
import type { Caller } from '../access/token-store.ts';
import type { Services } from '../api.ts';
import { ApiError, badField } from '../http/api-error.ts';
import { asApiError } from '../http/errors.ts';
import { bearerOf, checkOrigin } from '../http/origin.ts';
import { authorize, PREFIX } from '../http/routing.ts';
import { object } from '../http/schemas.ts';
import { validate } from '../http/validation.ts';
import { inApiTurns, UNMETERED } from '../turns.ts';
import { EVENT_FILTERS, sieve } from './filter.ts';
import type { EventFilter } from './filter.ts';
import type { ApiEvent } from './hub.ts';

const PROTOCOL = 'flowprism';
const MAX_CLIENTS = 256;
const MAX_CLIENTS_PER_TOKEN = 32;
const MAX_WAITING_BYTES = 256 * 1024;
const EVENTS_PER_SECOND = 5_000;
/** A client has nothing to say but pings and pongs. */
const MAX_HEARD_BYTES_PER_SECOND = 4096;
const SILENT_SECONDS = 60;
const QUERY = object(EVENT_FILTERS);

export class EventStream {
  dropped = 0;
  readonly clients = new Map<Duplex, Caller>();
  #server: Promise<WebSocketServer> | undefined;

  constructor(
    http: Server,
    private readonly services: Services,
  ) {
    http.on('upgrade', (request: IncomingMessage, socket: Duplex, head: Buffer) => {
      socket.on('error', () => socket.destroy());
      this.#upgrade(request, socket, head).catch((error: unknown) => refuse(socket, error));
    });
  }

  close(): void {
    for (const socket of this.clients.keys()) socket.destroy();
  }

  async #upgrade(request: IncomingMessage, socket: Duplex, head: Buffer): Promise<void> {
    const { proxy, tokens } = this.services;
    const url = new URL(request.url ?? '', 'http://admin');
    if (url.pathname !== `${PREFIX}/events`) throw new ApiError(404, `the stream is at ${PREFIX}/events`);
    checkOrigin(request, proxy.settings.origins);
    // A page cannot set a header, and a token in the address would end up in logs.
    const offered = /(?:^|[ ,])bearer\.([^ ,]+)/.exec(request.headers['sec-websocket-protocol'] ?? '')?.[1];
    const caller = tokens.authenticate(
      bearerOf(request) ?? (offered && decodeURIComponent(offered)),
      request.socket.remoteAddress ?? '',
    );
    tokens.pace.spend(caller, 'reads');
    const query = Object.fromEntries(url.searchParams);
    authorize({ roles: ['owner'], query: EVENT_FILTERS }, caller, {}, query);
    validate('query', QUERY, query);
    const filter: EventFilter = query;
    if (filter.trace && filter.slice === undefined) badField('trace', 'needs a slice');
    const pass = sieve(filter, caller, proxy);
    const own = [...this.clients.values()].filter(({ id }) => id === caller.id).length;
    if (own >= MAX_CLIENTS_PER_TOKEN || (this.clients.size >= MAX_CLIENTS && caller.role !== 'admin'))
      throw new ApiError(429, 'too many streams are open; close one');
    this.clients.set(socket, caller);
    socket.once('close', () => this.clients.delete(socket));
    this.#server ??= import('ws').then(
      ({ WebSocketServer }) =>
        new WebSocketServer({
          noServer: true,
          clientTracking: false,
          maxPayload: 1024,
          handleProtocols: (protocols) => protocols.has(PROTOCOL) && PROTOCOL,
        }),
    );
    (await this.#server).handleUpgrade(request, socket, head, (client) => {
      const stops = [this.#feed(client, caller, pass), limitInput(client, socket)];
      if (filter.trace) stops.push(this.services.view.trace(filter.slice!));
      client.on('error', () => client.terminate()).once('close', () => stops.forEach((stop) => stop()));
    });
  }

  #feed(client: WebSocket, caller: Caller, pass: ReturnType<typeof sieve>): () => void {
    const { events, tokens } = this.services;
    let [sent, lost, silent] = [0, 0, 0];
    const lose = () => void (lost++, this.dropped++);
    // Events come from inside the slices' work, which must not wait for a write to every client.
    const queue: ApiEvent[] = [];
    function* sendQueue(): Work {
      for (; queue.length > 0; queue.shift()) {
        if (client.bufferedAmount < MAX_WAITING_BYTES) client.send(JSON.stringify(queue[0]));
        else lose();
        yield;
      }
    }
    const unsubscribe = events.subscribe((event) => {
      const shown = pass(event);
      if (!shown) return;
      if (++sent > EVENTS_PER_SECOND || queue.length >= EVENTS_PER_SECOND) lose();
      else if (queue.push(shown) === 1) inApiTurns(sendQueue(), UNMETERED).catch(() => client.terminate());
    });
    client.on('pong', () => (silent = 0));
    const timer = setInterval(() => {
      sent = 0;
      if (++silent > SILENT_SECONDS) return client.terminate();
      if (!tokens.valid(caller)) {
        unsubscribe();
        return client.close(1008, 'the token was revoked, or has expired');
      }
      if (silent % 15 === 0) client.ping();
      if (lost === 0 || client.bufferedAmount >= MAX_WAITING_BYTES) return;
      client.send(JSON.stringify({ time: new Date().toISOString(), type: 'dropped', count: lost }));
      lost = 0;
    }, 1000);
    return () => {
      clearInterval(timer);
      unsubscribe();
      queue.length = 0;
    };
  }
}

/** Counts bytes, since a frame that is part of a message raises no event. Returns what stops counting. */
function limitInput(client: WebSocket, socket: Duplex): () => void {
  let heard = 0;
  const count = (chunk: Buffer) => {
    if ((heard += chunk.length) <= MAX_HEARD_BYTES_PER_SECOND) return;
    socket.off('data', count);
    client.close(1008, `a client may send ${MAX_HEARD_BYTES_PER_SECOND} bytes a second`);
    client.pause();
    // To destroy it with bytes unread would reset the connection, and lose the reason. `ws` does that later.
    socket.end();
  };
  socket.on('data', count);
  const timer = setInterval(() => (heard = 0), 1000);
  return () => clearInterval(timer);
}

function refuse(socket: Duplex, error: unknown): void {
  const { status, message, details } = asApiError(error) ?? new ApiError(400, 'the request is malformed');
  const body = JSON.stringify({ error: message, ...details });
  const headers = `content-type: application/json\r\ncontent-length: ${Buffer.byteLength(body)}\r\nconnection: close`;
  socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${headers}\r\n\r\n${body}`, () =>
    socket.destroy(),
  );
}

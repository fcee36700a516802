import { existsSync, readFileSync } from 'node:fs';
import { request as http } from 'node:http';
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import { request as https } from 'node:https';
import { join } from 'node:path';
import { text as readAll } from 'node:stream/consumers';
import { formatAddress, parseAddress } from '../../runtime/config/address.ts';
import { DEFAULT_ADMIN } from '../../runtime/config/defaults.ts';
import { flattened } from '../../runtime/printable.ts';
import { UsageError } from './usage-error.ts';

export interface Connection {
  readonly admin?: string;
  readonly token?: string;
  readonly tokenFile?: string;
  readonly state?: string;
  readonly ca?: string;
  /** Answers are wanted exactly. Otherwise they are for reading, and each text in them is made one line. */
  readonly json?: boolean;
}

export type Query = Readonly<Record<string, string | number | boolean | undefined>>;

export interface Sending {
  readonly query?: Query;
  /** A Buffer goes as YAML, anything else as JSON. */
  readonly body?: unknown;
  readonly headers?: Readonly<Record<string, string | undefined>>;
}

const TIMEOUT_MS = 60_000;

/** The admin API, from the command line. Paths are below /api/v1. A refusal is thrown with the API's message. */
export class Client {
  readonly url: string;
  readonly #authorization: string;
  readonly #ca: Buffer | undefined;
  readonly #exact: boolean;

  constructor(options: Connection, state: string) {
    const { FLOWPRISM_ADMIN, FLOWPRISM_TOKEN, FLOWPRISM_CA } = process.env;
    const inState = (name: string) => {
      const file = join(state, name);
      return existsSync(file) ? read(file).toString().trim() : undefined;
    };
    this.url = urlOf(
      options.admin ?? (FLOWPRISM_ADMIN || inState('admin.url')) ?? formatAddress(DEFAULT_ADMIN),
    );
    const given = options.token ?? (options.tokenFile && read(options.tokenFile).toString());
    const token = (given ?? (FLOWPRISM_TOKEN || inState('admin.token')))?.trim();
    if (!token) {
      throw new Error(
        'found no token; set FLOWPRISM_TOKEN, or give --token-file, or --state with the folder of a running `flowprism serve`',
      );
    }
    if (!/^[!-~]+$/.test(token))
      throw new UsageError('the token has spaces or other characters that no token has');
    this.#authorization = `Bearer ${token}`;
    const ca = options.ca ?? FLOWPRISM_CA;
    this.#ca = ca ? read(ca) : undefined;
    this.#exact = options.json ?? false;
  }

  async get<Result>(path: string, query?: Query): Promise<Result> {
    return this.send<Result>('GET', path, { query });
  }

  async send<Result>(method: string, path: string, sending: Sending = {}): Promise<Result> {
    const { text } = await this.exchange(method, path, sending);
    return (text === '' ? undefined : this.#parse(text)) as Result;
  }

  async exchange(
    method: string,
    path: string,
    { query, body, headers }: Sending = {},
  ): Promise<{ text: string; headers: IncomingHttpHeaders }> {
    const type =
      body === undefined ? undefined : Buffer.isBuffer(body) ? 'application/yaml' : 'application/json';
    const all = Object.entries({ authorization: this.#authorization, 'content-type': type, ...headers });
    const options = {
      method,
      ca: this.#ca,
      agent: false,
      timeout: TIMEOUT_MS,
      headers: Object.fromEntries(all.filter(([, value]) => value)),
    };
    const content = Buffer.isBuffer(body) ? body : JSON.stringify(body);
    const response = await new Promise<IncomingMessage>((resolve, reject) => {
      const request = (this.url.startsWith('https') ? https : http)(
        this.#address(path, query),
        options,
        resolve,
      );
      request.on('timeout', () => request.destroy(new Error('it did not answer')));
      if (content !== undefined) request.setHeader('content-length', Buffer.byteLength(content));
      request.on('error', (error) => reject(this.#unreachable(error))).end(content);
    });
    if (response.statusCode! >= 300) throw await this.#refusal(response);
    return { text: await readAll(response), headers: response.headers };
  }

  /** Calls `each` for every event of the stream. It ends only by throwing. */
  async watch<Event>(query: Query, each: (event: Event) => void, opened?: () => void): Promise<never> {
    const { WebSocket } = await import('ws');
    const options = {
      ca: this.#ca,
      headers: { authorization: this.#authorization },
      handshakeTimeout: TIMEOUT_MS,
    };
    const socket = new WebSocket(this.#address('/events', query), options);
    return new Promise((_, reject) => {
      socket.on('open', () => opened?.());
      socket.on('message', (data: Buffer) => each(this.#parse(data.toString()) as Event));
      socket.on('unexpected-response', (_request, response) => void this.#refusal(response).then(reject));
      socket.on('error', (error) => reject(this.#unreachable(error)));
      socket.on('close', (_code, reason) =>
        reject(new Error(`the stream ended: ${reason.toString() || 'the proxy has gone'}`)),
      );
    });
  }

  #parse(text: string): unknown {
    const data: unknown = JSON.parse(text);
    return this.#exact ? data : flattened(data);
  }

  #address(path: string, query: Query = {}): string {
    const given = Object.entries(query).filter(([, value]) => value !== undefined);
    const search = new URLSearchParams(given.map(([key, value]) => [key, String(value)])).toString();
    return `${this.url}/api/v1${path}${search && `?${search}`}`;
  }

  async #refusal(response: IncomingMessage): Promise<Error> {
    try {
      const { error, faults } = JSON.parse(await readAll(response)) as { error: string; faults?: unknown };
      return Object.assign(new Error(error.trim()), faults ? { faults } : {});
    } catch {
      return new Error(
        `${this.url} answered ${response.statusCode}, and not as flowprism does; check --admin`,
      );
    }
  }

  #unreachable({ code = '', message }: NodeJS.ErrnoException): Error {
    const hint = /CERT|SIGNATURE/.test(code)
      ? 'name its authority with --ca'
      : code === 'ECONNREFUSED'
        ? 'start `flowprism serve`, or name the proxy with --admin'
        : 'check --admin, and whether it should start with http:// or https://';
    return new Error(`cannot reach the proxy at ${this.url}: ${message.trim() || code}; ${hint}`);
  }
}

function urlOf(text: string): string {
  if (/^https?:\/\//.test(text) && URL.canParse(text)) return text.replace(/\/+$/, '');
  const address = parseAddress(text);
  if (!address)
    throw new UsageError(`--admin: ${text} is not an address; write HOST:PORT or https://HOST:PORT`);
  return `http://${formatAddress(address)}`;
}

export function read(file: string): Buffer {
  try {
    return readFileSync(file === '-' ? 0 : file);
  } catch (error) {
    throw new Error(`cannot read ${file}: ${(error as Error).message}`, { cause: error });
  }
}

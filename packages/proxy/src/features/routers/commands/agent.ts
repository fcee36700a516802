import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { ConnectionOptions } from 'node:tls';
import { DEFAULT_BATCHING, ROUTER_NAME, RouterAgent } from '@flowprism/hybrid';
import type { Endpoint } from '@flowprism/hybrid';
import { parseDpid } from '@flowprism/policy';
import { UsageError } from '../../../admin/client/usage-error.ts';
import { parseAddress } from '../../../runtime/config/address.ts';
import { createLogger } from '../../../runtime/log.ts';

export interface AgentFlags {
  name: string;
  proxy: string;
  dpid?: string;
  fpm?: string | true;
  sflow?: string | true;
  buffer?: string;
  idle?: string;
  maxDelay?: string;
  ca?: string;
  cert?: string;
  key?: string;
  serverName?: string;
}

export async function runAgent(flags: AgentFlags): Promise<void> {
  const { name } = flags;
  if (!ROUTER_NAME.test(name)) {
    throw new UsageError(`--name is '${name}': use up to 63 letters, digits, dots, hyphens and underscores`);
  }
  const targets = flags.proxy.split(',').map((target) => target.trim());
  const scheme = ['tcp:', 'ssl:'].find((each) => targets.every((target) => target.startsWith(each)));
  if (!scheme) {
    throw new UsageError(
      `--proxy is '${flags.proxy}': write tcp:HOST:PORT or ssl:HOST:PORT, and do not mix the two`,
    );
  }
  const listener = (flag: string, value: string | true | undefined, port: number) =>
    value === true ? { host: '127.0.0.1', port } : value === undefined ? undefined : endpoint(flag, value);
  const log = createLogger('info');
  const agent = new RouterAgent({
    name,
    dpid: flags.dpid === undefined ? undefined : dpidOf(flags.dpid),
    proxies: targets.map((target) => endpoint('--proxy', target.slice(scheme.length))),
    tls: tlsOf(flags, scheme === 'ssl:'),
    fpm: listener('--fpm', flags.fpm, 2620),
    sflow: listener('--sflow', flags.sflow, 6343),
    batching: {
      bufferBytes: whole('--buffer', flags.buffer, 1, 65_000) ?? DEFAULT_BATCHING.bufferBytes,
      idleMs: whole('--idle', flags.idle, 0, 60_000) ?? DEFAULT_BATCHING.idleMs,
      maxDelayMs: whole('--max-delay', flags.maxDelay, 0, 60_000) ?? DEFAULT_BATCHING.maxDelayMs,
    },
    log,
  });
  const signalled = new Promise((resolve) =>
    ['SIGINT', 'SIGTERM'].forEach((signal) => process.once(signal, resolve)),
  );
  await agent.start();
  await signalled;
  await agent.stop();
}

function endpoint(flag: string, text: string): Endpoint {
  const address = parseAddress(text);
  if (!address?.port) throw new UsageError(`${flag} has '${text}' where HOST:PORT belongs`);
  return address;
}

function whole(flag: string, text: string | undefined, least: number, most: number): number | undefined {
  if (text === undefined) return undefined;
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
  throw new UsageError(`${flag} is '${text}': give a whole number from ${least} to ${most}`);
}

function dpidOf(text: string): bigint {
  const dpid = parseDpid(text);
  if (dpid === undefined)
    throw new UsageError(`--dpid is '${text}': write it as 0x2a or 00:00:00:00:00:00:00:2a`);
  return BigInt(`0x${dpid}`);
}

function tlsOf({ ca, cert, key, serverName }: AgentFlags, wanted: boolean): ConnectionOptions | undefined {
  if (!wanted) {
    if (ca ?? cert ?? key ?? serverName)
      throw new UsageError('--ca, --cert, --key and --server-name need --proxy ssl:HOST:PORT');
    return undefined;
  }
  if ((cert === undefined) !== (key === undefined)) throw new UsageError('--cert and --key go together');
  try {
    const read = (file: string | undefined) => (file === undefined ? undefined : readFileSync(file));
    return {
      secureContext: createSecureContext({ ca: read(ca), cert: read(cert), key: read(key) }),
      servername: serverName,
    };
  } catch (error) {
    throw new Error(`cannot use the TLS files: ${(error as Error).message}`, { cause: error });
  }
}

/** `flowprism routes`: clients of /api/v1/routers. */
import { setTimeout as sleep } from 'node:timers/promises';
import type {
  Connection,
  FlowRate,
  Path,
  RouteListing,
  RouterListing,
  RuleListing,
  ValidationReport,
} from '@flowprism/hybrid';
import { IpProto } from '@flowprism/openflow';
import { connect } from '../../../admin/client/command.ts';
import type { ClientOptions } from '../../../admin/client/command.ts';
import { print, printTable, table } from '../../../admin/client/print.ts';
import { UsageError } from '../../../admin/client/usage-error.ts';

export type Flags = ClientOptions<
  Partial<Record<'slice' | 'router' | 'prefix' | 'from' | 'to' | 'protocol' | 'interface', string>> &
    Partial<Record<'limit' | 'offset' | 'top' | 'window' | 'distance' | 'dscp' | 'priority', number>> & {
      watch?: boolean;
    }
>;

const NO_ROUTERS = 'No router is connected; run `flowprism router-agent` on one.';
/** A subscription of a command that was killed ends by itself after this long. */
const WATCH_SECONDS = 86_400;

async function open(flags: Flags) {
  const client = await connect(flags);
  const call = <Result>(method: string, path: string, query = {}, body?: object) =>
    client.send<Result>(method, `/routers${path}`, { query: { slice: flags.slice, ...query }, body });
  return { client, call };
}

const get = async <Result>(flags: Flags, path: string, query = {}) =>
  (await open(flags)).call<Result>('GET', path, query);

export async function list(flags: Flags): Promise<void> {
  const { router, prefix, limit, offset = 0 } = flags;
  print(
    flags,
    await get<RouteListing>(flags, '/routes', { router, prefix, limit, offset }),
    ({ total, routes }) => {
      if (routes.length === 0) return router || prefix || offset ? 'No such routes.' : NO_ROUTERS;
      const rows = table(routes, {
        router: (route) => route.router,
        prefix: (route) => route.prefix,
        protocol: (route) => route.protocol,
        'next hops': ({ nextHops }) =>
          nextHops.length === 0
            ? 'discard'
            : nextHops.map((hop) => (hop.gateway ? `${hop.gateway} on ${hop.interface}` : hop.interface)),
      });
      const shown = offset + routes.length;
      return shown < total ? `${rows}\n${total - shown} more: add --offset ${shown}` : rows;
    },
  );
}

export async function routers(flags: Flags): Promise<void> {
  print(flags, await get<RouterListing[]>(flags, ''), (all) => {
    const described = all.map(({ name, dpid, routes, source, interfaces }) => {
      const rows = table(interfaces, {
        port: (link) => link.port,
        interface: (link) => link.name,
        up: (link) => link.up,
        addresses: (link) => link.addresses,
      });
      return `${name}: datapath ${dpid}, ${routes} routes from ${source === 'fpm' ? 'FRR' : 'the kernel'}\n${rows}`;
    });
    return described.join('\n\n') || NO_ROUTERS;
  });
}

export async function connections(flags: Flags): Promise<void> {
  printTable(
    flags,
    await get<Connection[]>(flags, '/connections'),
    {
      router: ({ from }) => from.router,
      out: ({ from }) => from.interface,
      gateway: ({ to }) => to.address,
      neighbour: ({ to }) => to.router,
      in: ({ to }) => to.interface,
      routes: ({ routes }) => routes,
    },
    'No router has a next hop.',
  );
}

function describePath({ from, to, branches, truncated }: Path): string {
  const described = branches.map(({ status, reason, hops }, at) => {
    const branch =
      branches.length > 1 ? `, branch ${at + 1} of ${branches.length}${truncated ? ' or more' : ''}` : '';
    const rows = table(hops, {
      router: (hop) => hop.router,
      in: (hop) => hop.in,
      route: (hop) => hop.prefix,
      protocol: (hop) => hop.protocol,
      out: (hop) => hop.out,
      gateway: (hop) => hop.gateway,
    });
    return `${from} to ${to}${branch}: ${status} (${reason})${hops.length > 0 ? `\n${rows}` : ''}`;
  });
  return described.join('\n\n');
}

export async function path(from: string, to: string, flags: Flags): Promise<void> {
  const ends = { from, to, router: flags.router };
  if (!flags.watch) return print(flags, await get<Path>(flags, '/path', ends), describePath);
  const { client, call } = await open(flags);
  const { id } = await call<{ id: string }>(
    'POST',
    '/subscriptions',
    {},
    { kind: 'path', ...ends, expiresIn: WATCH_SECONDS },
  );
  const show = (found: Path) => {
    if (flags.json) console.log(JSON.stringify(found));
    else print(flags, found, () => `${new Date().toISOString()}\n${describePath(found)}\n`);
  };
  const leave = () => void call('DELETE', `/subscriptions/${id}`).finally(() => process.exit());
  process.once('SIGINT', leave).once('SIGTERM', leave);
  setTimeout(leave, 1000 * (WATCH_SECONDS - 1)).unref();
  await client.watch<{ subscription: string; path: Path }>(
    { type: 'router.path', slice: flags.slice },
    (event) => event.subscription === id && show(event.path),
    // Asked once the stream is open, so that no change falls between the two.
    () => void call<{ path: Path }>('GET', `/subscriptions/${id}`).then((first) => show(first.path), leave),
  );
}

/** Routers sample only what is subscribed to, so this subscribes for one window. */
export async function flows(flags: Flags): Promise<void> {
  const { from, to, protocol, top, window = 5 } = flags;
  const query = { from, to, protocol, top, window };
  const { call } = await open(flags);
  const { id } = await call<{ id: string }>(
    'POST',
    '/subscriptions',
    {},
    { kind: 'traffic', ...query, expiresIn: window + 30 },
  );
  if (process.stderr.isTTY) console.error(`Sampling for ${window + 1} s...`);
  await sleep(1000 * (window + 1));
  const rates = await call<FlowRate[]>('GET', '/flows', query);
  await call('DELETE', `/subscriptions/${id}`);
  const end = (address: string, port: number) =>
    port === 0 ? address : `${address.includes(':') ? `[${address}]` : address}:${port}`;
  printTable(
    flags,
    rates,
    {
      from: (flow) => end(flow.from, flow.fromPort),
      to: (flow) => end(flow.to, flow.toPort),
      protocol: (flow) =>
        Object.entries(IpProto)
          .find(([, number]) => number === flow.protocol)?.[0]
          .toLowerCase() ?? flow.protocol,
      'Mbit/s': (flow) => (flow.bitsPerSecond / 1e6).toFixed(2),
      samples: (flow) => flow.samples,
      path: (flow) => flow.path.join(' > '),
    },
    'No samples came. Does the agent run with --sflow, and does an exporter send to it?',
  );
}

function printRules(flags: Flags, all: readonly RuleListing[]): void {
  printTable(
    flags,
    all,
    {
      id: (rule) => rule.id,
      slice: (rule) => rule.slice,
      router: (rule) => rule.router,
      rule: (rule) => rule.text,
      from: (rule) => rule.origin,
      state: ({ state, reason }) => (reason ? `${state}: ${reason}` : state),
    },
    'No hybrid slice has a route or an ACL on a router.',
  );
}

export async function rules(flags: Flags): Promise<void> {
  printRules(flags, await get(flags, '/rules'));
}

export async function add(router: string, prefix: string, gateways: string[], flags: Flags): Promise<void> {
  const body = {
    router,
    prefix,
    via: gateways.length > 1 ? gateways : gateways[0],
    interface: flags.interface,
    distance: flags.distance,
  };
  printRules(flags, [await (await open(flags)).call('POST', '/routes', {}, body)]);
}

export async function acl(router: string, match: string, action: string, flags: Flags): Promise<void> {
  if (action !== 'drop' && action !== 'permit')
    throw new UsageError(`the action is '${action}': write drop or permit`);
  const body = { router, match, action, dscp: flags.dscp, priority: flags.priority };
  printRules(flags, await (await open(flags)).call('POST', '/acls', {}, body));
}

export async function remove(id: string, flags: Flags): Promise<void> {
  await (await open(flags)).call('DELETE', `/rules/${encodeURIComponent(id)}`);
  print(flags, { removed: id }, () => `Removed ${id}.`);
}

export async function validation(flags: Flags): Promise<void> {
  print(
    flags,
    await get<ValidationReport>(flags, '/validation'),
    ({ mode, fault, filters, waiting, refused, spoofed }) => {
      if (mode === 'off')
        return 'Source validation is off; set hybrid.routers.source_validation in the slice file.';
      const rows = table(spoofed, {
        router: (row) => row.router,
        interface: (row) => row.interface,
        'spoofed packets': (row) => row.packets,
        bytes: (row) => row.bytes,
      });
      const state = `${filters} filters installed, ${waiting} waiting, ${refused} outside the flowspace${fault ? `; ${fault}` : ''}`;
      return `Mode ${mode}: ${state}.\n${spoofed.length > 0 ? rows : 'No spoofed packets.'}`;
    },
  );
}

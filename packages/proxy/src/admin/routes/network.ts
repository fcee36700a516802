/** Switches, links, flows and usage. With `slice`, each is shown as that slice has it. */
import type { Api } from '../api.ts';
import { noSuchSlice } from '../documents/documents.ts';
import { ApiError } from '../http/api-error.ts';
import { DPID, dpidIn, integer, list, SLICE } from '../http/schemas.ts';
import { mapInTurns, sortInTurns } from '../turns.ts';
import { FLOW, LINK, SWITCH, USAGE } from '../view/schemas.ts';
import type { LinkEnd } from '../view/view.ts';

interface Filter {
  slice?: string;
  switch?: string;
}

const DEFAULT_FLOWS = 1_000;
const MAX_FLOWS = 20_000;

const place = (row: { dpid: string; slice?: string }) => `${row.dpid} ${row.slice}`;
const byPlace = (a: { dpid: string }, b: { dpid: string }) => place(a).localeCompare(place(b));

export function networkRoutes({ route, view, proxy }: Api): void {
  const known = (slice: string | undefined) =>
    slice === undefined ? undefined : (proxy.policy.slice(slice) ?? noSuchSlice(slice)).name;
  const narrow = (query: Filter) => ({ slice: known(query.slice), dpid: dpidIn('switch', query.switch) });
  const portsOf = (slice: string, dpid: string) => proxy.policy.on(dpid).shares.get(slice)?.ports;

  const switches = async (slice: string | undefined, admin: boolean, dpid?: string) => {
    const all = await sortInTurns(await view.switches({ dpid }), byPlace);
    if (slice === undefined) return all;
    return mapInTurns(all, (each) =>
      each.slices.includes(slice)
        ? {
            ...each,
            peer: admin ? each.peer : undefined,
            ports: each.ports.filter(({ port }) => portsOf(slice, each.dpid)?.has(port)),
            slices: [slice],
            shortfalls: each.shortfalls.filter((shortfall) => (shortfall.slice ?? slice) === slice),
          }
        : undefined,
    );
  };

  route<{ query: Filter }>({
    method: 'GET',
    path: '/switches',
    summary: 'The connected switches',
    roles: ['owner'],
    query: { slice: SLICE },
    response: list(SWITCH),
    handle: ({ query, caller }) => switches(known(query.slice), caller.role === 'admin'),
  });

  route<{ params: { dpid: string }; query: Filter }>({
    method: 'GET',
    path: '/switches/:dpid',
    summary: 'One switch',
    roles: ['owner'],
    query: { slice: SLICE },
    response: SWITCH,
    handle: async ({ params, query, caller }) => {
      const dpid = dpidIn('dpid', params.dpid);
      const [found] = await switches(known(query.slice), caller.role === 'admin', dpid);
      if (!found) throw new ApiError(404, `the switch ${dpid} is not connected`);
      return found;
    },
  });

  route<{ query: Filter }>({
    method: 'GET',
    path: '/links',
    summary: 'The links between switches that discovery probes have crossed, once for each direction',
    roles: ['owner'],
    query: { slice: SLICE },
    response: list(LINK),
    handle: async ({ query }) => {
      const slice = known(query.slice);
      const has = ({ dpid, port }: LinkEnd) => slice === undefined || portsOf(slice, dpid)?.has(port);
      const links = await mapInTurns(await view.links(), (link) =>
        has(link.from) && has(link.to) ? link : undefined,
      );
      return sortInTurns(links, (a, b) => byPlace(a.from, b.from) || a.from.port - b.from.port);
    },
  });

  route<{ query: Filter & { limit?: number } }>({
    method: 'GET',
    path: '/flows',
    summary: 'Rules as guests wrote them, each with its entries as installed',
    roles: ['owner'],
    query: { slice: SLICE, switch: DPID, limit: integer(`Default: ${DEFAULT_FLOWS}.`, 1, MAX_FLOWS) },
    response: list(FLOW, 'The header X-Total-Count says how many there are in all.'),
    handle: async ({ query, reply }) => {
      const { limit = DEFAULT_FLOWS } = query;
      const [flows, usage] = await Promise.all([
        view.flows({ ...narrow(query), limit }),
        view.usage(narrow(query)),
      ]);
      const total = flows.length < limit ? flows.length : usage.reduce((sum, { rules }) => sum + rules, 0);
      void reply.header('x-total-count', total);
      return (await sortInTurns(flows, byPlace)).slice(0, limit);
    },
  });

  route<{ query: Filter }>({
    method: 'GET',
    path: '/usage',
    summary: 'What each slice uses on each switch, beside its limits',
    roles: ['owner'],
    query: { slice: SLICE, switch: DPID },
    response: list(USAGE),
    handle: async ({ query }) => sortInTurns(await view.usage(narrow(query)), byPlace),
  });
}

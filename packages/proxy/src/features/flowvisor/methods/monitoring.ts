import { setImmediate as nextTurn } from 'node:timers/promises';
import type { UsageView } from '../../../admin/view/view.ts';
import { joined, mapInTurns } from '../../../admin/turns.ts';
import { MAX_FLOWS, flowMap } from '../flow-maps.ts';
import { FlowVisorError, formatFvDpid } from '../import/values.ts';
import { method, sliceFor, visible } from '../method.ts';
import type { Call, Methods } from '../method.ts';

const OWNERS = { forOwners: true };
const SLICE = { 'slice-name': 'text' } as const;
const SWITCH = { dpid: 'dpid' } as const;

export function monitoringMethods(): Methods {
  const delays = { total: 0, count: 0 };
  return {
    'list-slice-info': method(OWNERS, SLICE, async ({ 'slice-name': name }, call) => {
      const slice = sliceFor(call, name);
      const usage = await call.services.view.usage({ slice: name });
      const [controller = ''] = [call.store.read().file(name).controller ?? []].flat();
      return {
        'slice-name': name,
        'controller-url': controller,
        'admin-contact': slice.contact,
        'admin-status': slice.enabled,
        'drop-policy': slice.dropPolicy,
        'recv-lldp': slice.receivesLldp,
        'current-rate': slice.rateLimit,
        'current-flowmod-usage': sum(usage, 'flows'),
      };
    }),

    'list-slice-health': method(OWNERS, SLICE, async ({ 'slice-name': name }, call) => {
      const usage = await call.services.view.usage({ slice: sliceFor(call, name).name });
      const connected = usage.filter(({ guests }) => guests.some((guest) => !guest.management));
      return {
        'is-connected': connected.length > 0,
        'connect-drop-count': call.callbacks.drops.get(name) ?? 0,
        'fs-entries': sum(usage, 'flows'),
        'connected-dpids': connected.map(({ dpid }) => formatFvDpid(dpid)),
      };
    }),

    'list-slice-stats': method(OWNERS, SLICE, async ({ 'slice-name': name }, call) => {
      const { requests, packetIns, drop } = countsOf(
        await call.services.view.usage({ slice: sliceFor(call, name).name }),
      );
      return { rx: requests, tx: packetIns, drop };
    }),

    'list-datapaths': method(OWNERS, {}, async (_, call) =>
      mapInTurns(await switchesFor(call), ({ dpid }) => formatFvDpid(dpid)),
    ),

    'list-datapath-info': method({}, SWITCH, async ({ dpid }, call) => {
      const { ports, peer } = await connectedSwitch(dpid, call);
      const usage = await call.services.view.usage({ dpid });
      return {
        dpid: formatFvDpid(dpid),
        'num-ports': ports.length,
        'port-list': ports.map(({ port }) => shortPort(port)),
        'port-names': ports.map(({ name }) => name),
        connection: peer,
        'current-flowmod-usage': Object.fromEntries(usage.map(({ slice, flows }) => [slice, flows])),
      };
    }),

    'list-datapath-stats': method({}, SWITCH, async ({ dpid }, call) => {
      await connectedSwitch(dpid, call);
      const { requests, packetIns, drop } = countsOf(await call.services.view.usage({ dpid }));
      return { rx: packetIns, tx: requests, drop };
    }),

    'list-datapath-flowdb': method({}, SWITCH, async ({ dpid }, call) => {
      await connectedSwitch(dpid, call);
      const flows = await call.services.view.flows({ dpid, limit: MAX_FLOWS });
      return joined(
        await mapInTurns(flows, ({ slice, installed }) =>
          installed.map((entry) => ({ ...flowMap(dpid, entry), slice })),
        ),
      );
    }),

    'list-datapath-flowrewritedb': method(
      OWNERS,
      { ...SLICE, ...SWITCH },
      async ({ 'slice-name': name, dpid }, call) => {
        const slice = sliceFor(call, name).name;
        await connectedSwitch(dpid, call);
        const rewrites: Record<string, unknown> = {};
        await mapInTurns(await call.services.view.flows({ slice, dpid, limit: MAX_FLOWS }), (flow) => {
          const key = `FlowEntry[dpid=[${formatFvDpid(dpid)}],table=[${flow.table}],ruleMatch=[${flow.match}],actionsList=[${flow.actions}],priority=[${flow.priority}]]`;
          rewrites[key] = flow.installed.map((entry) => flowMap(dpid, entry));
        });
        return rewrites;
      },
    ),

    'list-links': method({}, {}, async (_, { services }) =>
      mapInTurns(await services.view.links(), ({ from, to }) => ({
        srcDPID: formatFvDpid(from.dpid),
        srcPort: String(shortPort(from.port)),
        dstDPID: formatFvDpid(to.dpid),
        dstPort: String(shortPort(to.port)),
      })),
    ),

    /** In milliseconds, how long work waits for the event loop: now, and over these calls. */
    'list-fv-health': method({}, {}, async () => {
      const start = performance.now();
      await nextTurn();
      const delay = performance.now() - start;
      delays.total += delay;
      return { 'instant-delay': delay, 'average-delay': delays.total / ++delays.count };
    }),
  };
}

async function switchesFor({ services, caller }: Call, dpid?: string) {
  const switches = await services.view.switches({ dpid });
  return switches.filter(
    ({ slices }) => caller.role === 'admin' || slices.some((name) => visible(caller, name)),
  );
}

async function connectedSwitch(dpid: string, call: Call) {
  const [found] = await switchesFor(call, dpid);
  if (!found) throw new FlowVisorError(`no switch ${formatFvDpid(dpid)} is connected; see list-datapaths`);
  return found;
}

function countsOf(usage: UsageView[]) {
  const [packetIns, dropped] = [sum(usage, 'packet_ins'), sum(usage, 'packet_ins_dropped')];
  return {
    requests: { Total: sum(usage, 'messages') },
    packetIns: { PACKET_IN: packetIns },
    drop: { PACKET_IN: dropped, Total: dropped + sum(usage, 'refusals') },
  };
}

function sum(
  usage: UsageView[],
  key: 'flows' | 'messages' | 'packet_ins' | 'packet_ins_dropped' | 'refusals',
): number {
  return usage.reduce((total, each) => total + each[key], 0);
}

/** Reserved ports have their OpenFlow 1.0 numbers. */
function shortPort(port: number): number {
  return port >= 0xffffff00 ? port & 0xffff : port;
}

import { formatMac, OF10, PortConfig, PortState } from '@flowprism/openflow';
import type { PortDesc, Version } from '@flowprism/openflow';
import { losesSome, PortSet } from '@flowprism/policy';
import type { Dpid, SourceFile } from '@flowprism/policy';
import type { Alarm } from '../../engine/datapath/events.ts';
import { FlowDriver } from '../../engine/dispatch/flow-driver.ts';
import type { SliceTables } from '../../engine/flows/slice-tables.ts';
import { limitsOf } from '../metrics/proxy-metrics.ts';
import type { Proxy } from '../../runtime/proxy.ts';
import type { Failure } from '../../runtime/sessions/failures.ts';
import type { VirtualSwitch } from '../../engine/virtual/virtual-switch.ts';
import type { Session } from '../../runtime/sessions/session.ts';
import { mapInTurns } from '../turns.ts';
import { entryView, flowsOf, rulesOf } from './flows.ts';
import { LinkTable } from './links.ts';
import { MAX_LOSSES } from './view.ts';
import type {
  FailureView,
  FlowQuery,
  FlowView,
  LinkView,
  Loss,
  NetworkView,
  SwitchView,
  UsageView,
} from './view.ts';

const versionName = (version: Version) => (version === OF10 ? '1.0' : '1.3');
const isUp = ({ state, config }: PortDesc) => !(state & PortState.LINK_DOWN || config & PortConfig.PORT_DOWN);

/** The switches that this process serves. */
export class LocalView implements NetworkView {
  readonly #links = new LinkTable();

  constructor(private readonly proxy: Proxy) {
    proxy.observe((event) => this.#links.observe(event));
  }

  async switches(filter: { dpid?: Dpid } = {}): Promise<SwitchView[]> {
    return mapInTurns(this.#sessions(filter), ({ datapath, channel, connectedAt, shortfalls }) => {
      const { dpid, facts, driver, ports, slices } = datapath!;
      return {
        dpid,
        peer: channel.peer,
        connected_at: connectedAt.toISOString(),
        version: versionName(facts.version),
        strategy: driver.name,
        strategy_reason: driver.reason,
        description: facts.description && { ...facts.description },
        ports: [...ports.values()]
          .sort((a, b) => a.port - b.port)
          .map((each) => ({ port: each.port, name: each.name, mac: formatMac(each.mac), up: isUp(each) })),
        slices: [...slices.keys()],
        shortfalls,
      };
    });
  }

  async usage(filter: { slice?: string; dpid?: Dpid }): Promise<UsageView[]> {
    return mapInTurns(this.#virtualSwitches(filter), (virtual) => {
      if (!virtual) return undefined;
      const { name, datapath, counters, share, guests } = virtual;
      return {
        slice: name,
        dpid: datapath.dpid,
        ...virtual.usage,
        messages: counters.messages,
        messages_delayed: counters.delayed,
        packet_ins: counters.packetIns,
        packet_ins_dropped:
          counters.packetInsLimited + counters.packetInsCongested + counters.packetInsUnheard,
        refusals: [...counters.refusals.values()].reduce((sum, count) => sum + count, 0),
        limits: limitsOf(share.slice.limits),
        guests: guests
          .filter((guest) => !guest.closed)
          .map(({ link, version, management }) => ({
            peer: link.peer,
            version: versionName(version),
            management,
          })),
      };
    });
  }

  async flows(query: FlowQuery): Promise<FlowView[]> {
    let room = query.limit;
    const lists = await mapInTurns(await this.#tables(query), (tables) => {
      const count = Math.min(room, tables.rules.store.size);
      room -= count;
      return count > 0 ? flowsOf(tables, count) : undefined;
    });
    return (await Promise.all(lists)).flat();
  }

  async links(): Promise<LinkView[]> {
    return this.#links.list();
  }

  async losses(files: readonly SourceFile[]): Promise<Loss[]> {
    const policy = await this.proxy.source.compile(files);
    const losses: Loss[] = [];
    for (const tables of await this.#tables({})) {
      const { dpid, ownership } = tables.datapath;
      const slice = tables.virtual.name;
      const next = policy.on(dpid);
      if (next === ownership) continue;
      for await (const { mod } of rulesOf(tables)) {
        if (!losesSome(ownership, next, slice, mod.match)) continue;
        const fate = next.ownsSome(slice, mod.match) ? 'narrowed' : 'removed';
        if (losses.push({ slice, dpid, ...entryView(mod), fate }) >= MAX_LOSSES) return losses;
      }
    }
    return losses;
  }

  async alarms(): Promise<Alarm[]> {
    return this.proxy.alarms.list();
  }

  async failures(): Promise<FailureView[]> {
    const numbers = ([first, last]: [number, number]) =>
      Array.from({ length: last - first + 1 }, (_, i) => first + i);
    return this.proxy.failures.list().map(({ slice, dpid, ports }) => ({
      slice,
      dpid,
      ports: ports.isAll ? undefined : ports.ranges().flatMap(numbers),
    }));
  }

  async fail(failure: FailureView): Promise<void> {
    this.proxy.failures.fail(failureOf(failure));
  }

  async mend(failure: FailureView): Promise<void> {
    this.proxy.failures.mend(failureOf(failure));
  }

  trace(slice: string): () => void {
    return this.proxy.trace(slice);
  }

  /** One that ends before its turn is left out. */
  *#sessions({ dpid }: { dpid?: Dpid }): Generator<Session> {
    for (const session of dpid === undefined ? this.proxy.switches : [this.proxy.switch(dpid)])
      if (session?.ready) yield session;
  }

  /** Gives undefined for a switch that lacks the slice. */
  *#virtualSwitches({ slice, dpid }: { slice?: string; dpid?: Dpid }): Generator<VirtualSwitch | undefined> {
    for (const { datapath } of this.#sessions({ dpid }))
      yield* slice === undefined ? datapath!.slices.values() : [datapath!.slices.get(slice)];
  }

  #tables(filter: { slice?: string; dpid?: Dpid }): Promise<SliceTables[]> {
    return mapInTurns(this.#virtualSwitches(filter), (virtual) => {
      const driver = virtual && this.proxy.switch(virtual.datapath.dpid)?.datapath?.driver;
      return driver instanceof FlowDriver ? driver.tables(virtual!.id) : undefined;
    });
  }
}

function failureOf({ slice, dpid, ports }: FailureView): Failure {
  return { slice, dpid, ports: ports ? PortSet.of(ports) : PortSet.ALL };
}

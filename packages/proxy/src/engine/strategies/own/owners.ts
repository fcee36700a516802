/** What the proxy's own entries take from the slices, worked out before a policy is in force. */
import { MeterFlag, Port, PortConfig } from '@flowprism/openflow';
import type { PortDesc } from '@flowprism/openflow';
import type { Share, Slice } from '@flowprism/policy';
import type { SwitchFacts } from '../../datapath/facts.ts';
import type { SwitchSettings } from '../../switch-settings.ts';
import { receives } from '../../virtual/reception.ts';
import type { Owner, Strategy } from '../strategy.ts';

/** The proxy's two meters for a slice, as the journal numbers them. */
export const Purpose = { BANDWIDTH: 0, NEW_FLOWS: 1 } as const;

export interface Hardware {
  readonly strategy: Strategy;
  readonly facts: SwitchFacts;
  readonly settings: SwitchSettings;
  readonly ports: ReadonlyMap<number, PortDesc>;
}

/** What a slice that the switch has already brings along. */
export interface Present {
  readonly restrictions: ReadonlyMap<number, number>;
  meterId(purpose: number): number | undefined;
}

export function queueAndMark(
  slice: Slice,
  id: number,
  { strategy, settings }: Pick<Hardware, 'strategy' | 'settings'>,
): Pick<Owner, 'queue' | 'mark'> {
  const { bandwidth } = slice.limits;
  const { abilities } = strategy.first;
  const given = settings.queues.get(slice.name) ?? (settings.ovsdb && bandwidth?.min ? id : undefined);
  return {
    queue: abilities.applies('setQueue') ? given : undefined,
    mark: abilities.applies('ip_dscp') ? bandwidth?.dscp : undefined,
  };
}

export function receptionOf(restrictions: ReadonlyMap<number, number>): Pick<Owner, 'deaf' | 'bpdusApart'> {
  const where = (test: (config: number) => unknown) =>
    [...restrictions].filter(([, config]) => test(config)).map(([port]) => port);
  return {
    deaf: where((config) => config & (PortConfig.PORT_DOWN | PortConfig.NO_RECV)),
    bpdusApart: where((config) => receives(config, true) !== receives(config, false)),
  };
}

/** By purpose, in kilobits and in packets a second. Undefined where the slice has no limit, or the switch no meter. */
export function meterRates({ slice, ports, writes }: Share, hardware: Hardware): (number | undefined)[] {
  const { strategy, facts, settings } = hardware;
  const { bandwidth, newFlowsPerSecond } = writes ? slice.limits : {};
  const speeds = [...hardware.ports.values()].filter(({ port }) => port <= Port.MAX && ports.has(port));
  const fastest = settings.portSpeed ?? 1000 * Math.max(0, ...speeds.map((port) => port.currentSpeed));
  const max = bandwidth?.max;
  const bits = max && ('percent' in max ? (fastest * max.percent) / 100 : max.bitsPerSecond);
  const units = facts.meters?.capabilities ?? 0;
  return [
    bits && units & MeterFlag.KBPS && strategy.first.abilities.has('meter') ? bits / 1000 : undefined,
    newFlowsPerSecond && units & MeterFlag.PKTPS && strategy.table(0).abilities.has('meter')
      ? newFlowsPerSecond
      : undefined,
  ];
}

/** Hardware has few meters, so ids are handed out densely. It adds the id to `taken`. */
export function takeMeterId(taken: Set<number>, { meters }: SwitchFacts): number | undefined {
  // With no gaps, the first try is free.
  let id = taken.size + 1;
  if (taken.has(id)) for (id = 1; taken.has(id);) id++;
  if (id > (meters?.maxMeters ?? 0)) return undefined;
  taken.add(id);
  return id;
}

/** A wrong guess, as when a guest takes a meter meanwhile, costs only the time that it was meant to save. */
export function foreseeOwners(
  shares: Iterable<Share>,
  hardware: Hardware,
  slices: { idOf(name: string): number; present(name: string): Present | undefined },
  meterIds: Iterable<number>,
): Map<string, Owner> {
  const taken = new Set(meterIds);
  const owners = new Map<string, Owner>();
  for (const share of shares) {
    const { slice } = share;
    const [id, present] = [slices.idOf(slice.name), slices.present(slice.name)];
    const [rateMeter, newFlowMeter] = meterRates(share, hardware).map((rate, purpose) =>
      rate === undefined ? undefined : (present?.meterId(purpose) ?? takeMeterId(taken, hardware.facts)),
    );
    const reception = receptionOf(present?.restrictions ?? new Map());
    owners.set(slice.name, {
      id,
      rateMeter,
      newFlowMeter,
      ...queueAndMark(slice, id, hardware),
      ...reception,
    });
  }
  return owners;
}

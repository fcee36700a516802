import { OF10, Port, PortState } from '@flowprism/openflow';
import type { PortDesc } from '@flowprism/openflow';
import type { Shortfall } from '../virtual/driver.ts';
import type { SliceTables } from './slice-tables.ts';

/** The slice's limits that this switch cannot enforce. */
export function shortfallsOf({ policy, strategy, flat, datapath }: SliceTables): Shortfall[] {
  const { min, max, dscp } = policy.slice.limits.bandwidth ?? {};
  const reasons: [string, string | false | undefined][] = [
    [
      'bandwidth.min',
      min &&
        policy.queue === undefined &&
        (strategy.first.abilities.applies('setQueue')
          ? "the slice has no queue: give the switch 'ovsdb' or 'queues' in flowprism.yaml"
          : 'the switch has no action that chooses a queue'),
    ],
    [
      'bandwidth.max',
      max &&
        policy.rateMeter === undefined &&
        "the switch has no meter to spare, or the ports' speed is unknown",
    ],
    [
      'bandwidth.max',
      max &&
        'percent' in max &&
        policy.rateMeter !== undefined &&
        datapath.settings.portSpeed === undefined &&
        [...datapath.ports.values()].some((port) => policy.ports.has(port.port) && hidesSpeed(port)) &&
        "a port does not report its speed, so the share is of the others'; set port_speed in flowprism.yaml",
    ],
    [
      'bandwidth.dscp',
      dscp !== undefined && policy.mark === undefined && 'the switch cannot set the DSCP field',
    ],
    [
      'bandwidth.dscp',
      policy.mark !== undefined &&
        flat &&
        datapath.facts.version !== OF10 &&
        'on a flat OpenFlow 1.3 switch, only rules that match IPv4 or IPv6 can mark packets',
    ],
  ];
  return reasons.flatMap(([limit, reason]) =>
    reason && policy.writes ? [{ slice: policy.slice.name, limit, reason }] : [],
  );
}

function hidesSpeed({ port, state, currentSpeed }: PortDesc): boolean {
  return port <= Port.MAX && !(state & PortState.LINK_DOWN) && currentSpeed === 0;
}

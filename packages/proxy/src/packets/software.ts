import { Match, NO_BUFFER, packetOut, Port } from '@flowprism/openflow';
import type { Action, PacketKey } from '@flowprism/openflow';
import { Confinement } from '../actions/confine.ts';
import { effective } from '../actions/program.ts';
import { attempt } from '../flows/tenant.ts';
import type { Tenant } from '../flows/tenant.ts';
import { versionOf } from '../tables/rule.ts';
import type { Rule } from '../tables/rule.ts';
import type { Arrival } from './arrival.ts';
import { forSwitch } from './packet-outs.ts';

/**
 * Does by packet-out what the switch cannot do, or cannot do fast (the FlowVisor paper, section 4.4).
 * It is charged to the slice's request limit. Returns whether the rule also wants the packet at the controller.
 */
export function forwardInSoftware(tenant: Tenant, rule: Rule, arrival: Arrival, key: PacketKey): boolean {
  const { datapath, virtual } = tenant;
  const { apply, write } = rule.mod.instructions;
  const all = [...(apply ?? []), ...effective(write ?? [])];
  const toController = (action: Action) => action.type === 'output' && action.port === Port.CONTROLLER;
  const own = all.filter((action) => !toController(action));
  const forwards = own.some((action) => 'port' in action || action.type === 'group');
  const cutShort = arrival.end - arrival.start < arrival.totalLen;

  if (forwards && datapath.scheduler.afford(virtual)) {
    const packet = Match.ofKey(key);
    // The buffer is left to the guest if it gets the packet too, unless the proxy has only part of it.
    const buffered = arrival.bufferId !== -1 && (cutShort || own.length === all.length);
    const source = buffered
      ? { bufferId: arrival.bufferId >>> 0 }
      : { bufferId: NO_BUFFER, data: arrival.frame() };
    attempt(() => {
      const confined = new Confinement(tenant, packet, 'packet', 'omit').add(own).actions;
      const actions = forSwitch(tenant, confined, packet, versionOf(rule));
      datapath.outbox.send(
        packetOut({ ...source, xid: virtual.lane.open(() => {}), inPort: arrival.inPort, actions }),
      );
      virtual.counters.softwareForwarded++;
    });
    if (buffered) arrival.bufferId = -1;
  }
  return own.length < all.length;
}

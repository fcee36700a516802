import { Port } from '@flowprism/openflow';
import type { Action } from '@flowprism/openflow';
import type { SlowFeature } from '../switch-settings.ts';

/** Whether the hardware would run these actions, as the guest wrote them, in its CPU. */
export function needsSlowPath(actions: readonly Action[], slow: readonly SlowFeature[]): boolean {
  const outputs = actions.filter((action) => 'port' in action && action.port !== Port.CONTROLLER);
  if (outputs.length > 1 && slow.includes('multiple_outputs')) return true;
  return actions.some((action) => featuresOf(action).some((feature) => slow.includes(feature)));
}

function featuresOf(action: Action): SlowFeature[] {
  switch (action.type) {
    case 'output':
      return action.port === Port.FLOOD || action.port === Port.ALL ? ['flood'] : [];
    case 'setField':
      return [`set_${action.field}`];
    case 'setVlanVid':
      return ['set_vlan_vid'];
    case 'setVlanPcp':
      return ['set_vlan_pcp'];
    case 'setTpSrc':
      return ['set_tcp_src', 'set_udp_src'];
    case 'setTpDst':
      return ['set_tcp_dst', 'set_udp_dst'];
    default:
      return /^(push|pop)/.test(action.type) ? ['push_pop'] : action.type.includes('Ttl') ? ['ttl'] : [];
  }
}

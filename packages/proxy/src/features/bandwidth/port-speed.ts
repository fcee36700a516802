import { mapOf, type Row, setOf } from './ovsdb.ts';

const TUNNELS = /gre|erspan|^(?:vxlan|geneve|stt|lisp|gtpu|bareudp|srv6)$/;

/**
 * The bits a second that queues must let through so as not to slow a port, from its rows of the table
 * Interface; or why there is no such figure. `given` is the operator's word for it.
 */
export function speedOf(interfaces: readonly Row[], given?: number): number | 'down' | 'unknown' | 'tunnel' {
  if (interfaces.some(({ type }) => TUNNELS.test(String(type)))) return 'tunnel';
  if (given) return given;
  // Each member of a bond gets the same queues, so the fastest counts.
  const speeds = interfaces.flatMap((each) => reported(each) || (each.link_state === 'down' ? [] : 0));
  if (speeds.length === 0) return 'down';
  return speeds.includes(0) ? 'unknown' : Math.max(...speeds);
}

/** Linux makes up a speed for a tap device, as a virtual machine has: in many releases 10 Mbit/s. */
function reported({ status, link_speed }: Row): number {
  return mapOf(status).get('driver_name') === 'tun' ? 0 : (setOf<number>(link_speed)[0] ?? 0);
}

/** Words that the command line and the console share. It imports nothing that a browser lacks. */
import type { Status } from '../routes/status.ts';
import type { FailureView, PortView } from './view.ts';

export const LOCAL_PORT = 0xfffffffe;

/** The switch's own port is usually down, which would look like a fault. */
export function portsUp(ports: readonly PortView[]): string {
  const physical = ports.filter(({ port }) => port !== LOCAL_PORT);
  return `${physical.filter(({ up }) => up).length} of ${physical.length}`;
}

export function failureText({ slice, dpid, ports }: FailureView): string {
  return `Simulated failure in ${slice}: ${ports ? `port ${ports.join(', ')} of ` : ''}switch ${dpid}`;
}

export function shortfallText({ dpid, slice, limit, reason }: Status['shortfalls'][number]): string {
  return `Switch ${dpid} cannot enforce ${limit}${slice ? ` for ${slice}` : ''}: ${reason}`;
}

export function matchText(match: unknown): string {
  return typeof match === 'string'
    ? match
    : JSON.stringify(match).replace(/["{}]/g, '').replaceAll(',', ', ');
}

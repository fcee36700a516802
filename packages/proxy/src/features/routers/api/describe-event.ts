import type { FlowRate, RouterEvent } from '@flowprism/hybrid';

const describeFlow = ({ from, to, bitsPerSecond }: FlowRate) =>
  `${from} to ${to} at ${(bitsPerSecond / 1e6).toFixed(2)} Mbit/s`;

/** One line, for `flowprism watch` and the console. */
export function describeEvent(event: RouterEvent): string {
  switch (event.type) {
    case 'router.up':
      return `router ${event.router} joined`;
    case 'router.down':
      return `router ${event.router} left`;
    case 'router.changed':
      return `the routes or interfaces of ${event.router} changed`;
    case 'router.refused':
      return `rule ${event.rule} is not in force on ${event.router}: ${event.reason}`;
    case 'router.path': {
      const { from, to, status, hops } = event.path;
      return `${from} to ${to}: ${status}${hops.length > 0 ? ' by ' : ''}${hops.map((hop) => hop.router).join(' > ')}`;
    }
    case 'router.top':
      return event.flows[0]
        ? `the top flows changed; the heaviest is ${describeFlow(event.flows[0])}`
        : 'no flows are left';
    case 'router.threshold':
      return `${describeFlow(event.flow)} ${event.above ? 'reached' : 'no longer reaches'} its threshold`;
  }
}

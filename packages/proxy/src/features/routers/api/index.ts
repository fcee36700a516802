import type { RouterService } from '@flowprism/hybrid';
import { routerMetrics } from '../metrics.ts';
import { controlRoutes } from './control.ts';
import { describeEvent } from './describe-event.ts';
import { sliceServices } from './scope.ts';
import type { RouterApi } from './scope.ts';
import { viewRoutes } from './views.ts';

/** The routes, events and metrics of routers. */
export function routerRoutes(api: RouterApi): void {
  const { proxy, routers, hybrid, events, metrics } = api;
  viewRoutes(api);
  controlRoutes(api);
  metrics.add(routerMetrics(proxy, routers));
  const follow = (service: RouterService, slice?: string) =>
    service.on('event', (event) => events.publish({ ...event, slice, message: describeEvent(event) }));
  follow(routers.operator);

  const followed = new WeakSet<RouterService>();
  const followSlices = () => {
    for (const [slice, service] of sliceServices(hybrid)) {
      if (!followed.has(service)) follow(service, slice);
      followed.add(service);
      // Another slice's edit may have freed what this one was refused.
      service.retry();
    }
  };
  followSlices();
  proxy.observe(({ type }) => type === 'policy' && followSlices());
}

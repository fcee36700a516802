import { isRouterDesc, RouterService } from '@flowprism/hybrid';
import { OF13 } from '@flowprism/openflow';
import type { SlicedDatapath } from '../../engine/dispatch/sliced-datapath.ts';
import type { DeviceKind } from '../../engine/dispatch/sliced-datapath.ts';
import type { Driver } from '../../engine/virtual/driver.ts';
import type { SwitchFacts } from '../../engine/datapath/facts.ts';
import { RouterDriver } from './driver.ts';

/** The routers of one proxy. */
export class Routers implements DeviceKind {
  /** The admin's view, of every route of every router. It changes nothing. */
  readonly operator = new RouterService();
  /** Connections closed for a malformed message. */
  malformed = 0;

  claims({ version, description }: SwitchFacts): boolean {
    return version === OF13 && description !== undefined && isRouterDesc(description);
  }

  drive(datapath: SlicedDatapath): Driver {
    return new RouterDriver(datapath, this.operator, () => this.malformed++);
  }
}

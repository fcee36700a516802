import { formatInstructions } from '@flowprism/openflow';
import type { FlowStats } from '@flowprism/openflow';
import type { FlowDriver } from '../flows/flow-driver.ts';
import type { Tenant } from '../flows/tenant.ts';
import { entryKey } from '../strategies/entry.ts';
import type { Entry } from '../strategies/entry.ts';
import { bandFloor, cookieHigh } from '../strategies/flat.ts';
import type { Reported } from '../strategies/strategy.ts';
import { MISS_RANK, placeAt } from '../tables/rule.ts';
import type { Place } from '../tables/rule.ts';

/** An entry that the switch should hold. The proxy's own have no `holder`, nor has one that waits to be removed. */
export interface Expected {
  readonly entry: Entry;
  readonly holder?: { readonly tenant: Tenant; readonly place: Place };
}

/** What the proxy has put at this table, priority and match, whatever cookie is there now. */
export function expectedAt(driver: FlowDriver, at: Reported, key = entryKey(at)): Expected | undefined {
  const own = driver.frame.entries.get(key);
  if (own) return { entry: own };
  const likely = driver.tenantOf(driver.flat ? at : { ...at, cookie: 0n });
  const found = likely && expectedOf(likely, at, key);
  if (found || !driver.flat) return found;
  // On flat only the cookie names the slice, and someone may have overwritten it.
  for (const tenant of driver.tenants()) {
    const other = expectedOf(tenant, at, key);
    if (other) return other;
  }
  return undefined;
}

function expectedOf(
  tenant: Tenant,
  { tableId, priority, match }: Reported,
  key: string,
): Expected | undefined {
  const { book, scope, driver } = tenant;
  const cookie = BigInt(cookieHigh(scope.id, 0) >>> 0) << 32n;
  const origin = driver.strategy.origin({ tableId, priority, match, cookie }, scope.layout);
  if (!origin) return undefined;
  const { bandSize } = scope.layout;
  const rank = origin.slot === undefined ? MISS_RANK : book.priorities.rankAt(origin.slot);
  const level = driver.flat ? Math.floor((priority - bandFloor(bandSize, 0)) / bandSize) : 0;
  const place = placeAt(origin.tableId, rank, level, origin.match, driver.dialect.isPoint(origin.match));
  const entry = book.entriesAt([place]).get(key);
  if (entry) return { entry, holder: { tenant, place } };
  const other = tenant.lingering.get(key) ?? tenant.fixtures().get(key);
  return other && { entry: other };
}

/** What an entry does, and for how long. A hard timeout runs down, so only its presence counts. */
export function behaviourOf(entry: Entry | FlowStats): string {
  const unread = 'opaque' in entry ? ' and more' : '';
  const { instructions } = entry;
  // Writing no actions does nothing, and switches leave it out.
  const text = formatInstructions(
    instructions.write?.length === 0 ? { ...instructions, write: undefined } : instructions,
  );
  return `${entry.idleTimeout} ${entry.hardTimeout > 0} ${text}${unread}`;
}

/** Whether the proxy expects the same as it did. */
export function unchanged(then: Expected | undefined, now: Expected | undefined): boolean {
  if (!then || !now) return then === now;
  const [a, b] = [then.entry, now.entry];
  return a.generation === b.generation && a.cookie === b.cookie && behaviourOf(a) === behaviourOf(b);
}

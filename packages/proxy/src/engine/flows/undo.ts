import type { ErrorKind } from '@flowprism/openflow';
import type { Ledger, OnError } from '../datapath/lane.ts';
import type { Rule } from '../tables/rule.ts';
import type { Guest } from '../virtual/guest.ts';
import { attempt } from './tenant.ts';
import type { Tenant } from './tenant.ts';

/** In a ledger, in place of the replaced record: the first record is a packet-out's first bytes. */
export const NOT_A_RULE = -1;
/** As much of a failed request as OpenFlow promises to quote. */
export const QUOTED_BYTES = 64;

export interface Replacement {
  readonly rule: Rule;
  readonly replaced: Rule | undefined;
}

/** If the switch rejects any piece of a flow-mod: tells the guest, once, and takes the whole of it back. */
export function undoing(tenant: Tenant, guest: Guest, raw: Buffer, changes: readonly Replacement[]): OnError {
  let told = false;
  return (kind) => {
    if (told) return;
    told = true;
    tenant.virtual.rejected(guest, kind, raw);
    // The rule went in before the buffer was found missing.
    if (!isAboutBuffer(kind) && tenant.driver.serves(tenant))
      for (const change of changes) revert(tenant, change);
  };
}

/** The same for the hot path, which leaves two records in the lane in place of a closure. */
export function undoLedger(tenant: Tenant): Ledger {
  const { book } = tenant;
  return {
    failed(guest, kind, record, replaced) {
      if (replaced === NOT_A_RULE)
        return tenant.virtual.rejected(guest, kind, book.store.message(record, QUOTED_BYTES));
      const rule = book.read(record);
      undoing(tenant, guest, rule.raw, [{ rule, replaced: replaced ? book.read(replaced) : undefined }])(
        kind,
      );
    },
    settled(record, replaced) {
      book.store.release(record);
      if (replaced > 0) book.store.release(replaced);
    },
  };
}

/** Later flow-mods may have built on the one that failed, before its error came. */
function revert(tenant: Tenant, { rule, replaced }: Replacement): void {
  const { book, driver, scope, stillborn } = tenant;
  const added = rule.generation !== replaced?.generation;
  const former =
    replaced && stillborn.has(replaced.generation) ? stillborn.get(replaced.generation) : replaced;
  const current = book.find(rule);
  if (added && current && current.generation !== rule.generation) {
    stillborn.set(rule.generation, former);
    return tenant.virtual.lane.barrier(() => stillborn.delete(rule.generation));
  }
  if (current?.generation !== rule.generation || !(added || current.raw.equals(rule.raw))) return;
  if (added) tenant.carried.end(rule.generation);
  const places = former && attempt(() => driver.strategy.places(scope, former));
  const change = () => (former && places ? book.put(former, places, former) : book.drop(current));
  tenant.commit(tenant.edit([current], places ?? [], change));
}

function isAboutBuffer(kind: ErrorKind): boolean {
  return kind === 'badRequest.bufferUnknown' || kind === 'badRequest.bufferEmpty';
}

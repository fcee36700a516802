import { RemovedReason } from '@flowprism/openflow';
import type { Shortfall } from '../datapath/driver.ts';
import { canBeListed } from '../datapath/facts.ts';
import type { FlowDriver } from '../flows/flow-driver.ts';
import { entryKey } from '../strategies/entry.ts';
import { entrySteps } from '../strategies/transition.ts';
import type { Millis } from '../time.ts';
import { survey } from './survey.ts';

const INTERVAL_MS = 2_000;

/**
 * Compares the books with the switch after a surprise: an entry that someone else removed, or one of the
 * proxy's own that was refused. The proxy's entries are put back. A guest's rule that lost an entry ends.
 */
export class Audit {
  /** The last audit found entries missing that keep slices apart. */
  incomplete = false;
  readonly #driver: FlowDriver;
  #wanted = false;
  #notBefore: Millis = 0;

  constructor(driver: FlowDriver) {
    this.#driver = driver;
  }

  request(): void {
    this.#wanted = true;
  }

  shortfalls(): Shortfall[] {
    if (!canBeListed(this.#driver.datapath.facts)) {
      const reason =
        'the switch does not list its flows, so none that it held is removed, and no journal is kept';
      return [{ limit: 'foreign_flows', reason }];
    }
    const reason = 'the switch lacks entries that keep slices apart; is its table full?';
    return this.incomplete ? [{ limit: 'isolation', reason }] : [];
  }

  tick(time: Millis): void {
    const driver = this.#driver;
    if (!this.#wanted || !canBeListed(driver.datapath.facts) || time < this.#notBefore) return;
    this.#wanted = false;
    this.#notBefore = Infinity;
    const { epoch } = driver;
    const expected = driver.tenants().flatMap((tenant) =>
      tenant.book.all().map((rule) => {
        const entries = [...tenant.book.entriesAt(tenant.book.placesOf(rule)).values()];
        return { tenant, rule, keys: entries.map((entry) => entry.key) };
      }),
    );
    survey(
      driver.datapath,
      (found) => {
        this.#notBefore = driver.datapath.now + INTERVAL_MS;
        if (driver.epoch !== epoch) return this.request();
        const present = new Set(found.flows.map(entryKey));
        for (const { tenant, rule, keys } of expected) {
          const current = keys.every((key) => present.has(key)) ? undefined : tenant.book.find(rule);
          if (current?.generation === rule.generation) tenant.remove([current], RemovedReason.DELETE);
        }
        const own = [
          ...driver.frame.entries,
          ...driver.tenants().flatMap((tenant) => [...tenant.fixtures()]),
        ];
        const missing = own.filter(([key]) => !present.has(key));
        this.incomplete = missing.length > 0;
        if (!this.incomplete) return;
        driver.datapath.warnings.warn(
          'audit',
          { entries: missing.length },
          "putting back the proxy's own entries",
        );
        driver.carryOut(entrySteps(new Map(), new Map(missing)));
        this.request();
      },
      () => {
        this.#notBefore = driver.datapath.now + INTERVAL_MS;
        this.request();
      },
    );
  }
}

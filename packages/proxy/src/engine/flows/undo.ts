/** If the switch rejects any piece of a flow-mod, the guest is told once, and the whole of it is taken back. */
import { FlowModView } from '@flowprism/openflow';
import type { ErrorKind } from '@flowprism/openflow';
import type { Asker, Ledger } from '../datapath/transactions.ts';
import { attempt } from '../refusal.ts';
import type { Ref } from '../tables/rule-store.ts';
import { Put } from './flow-table.ts';
import type { FlowTable, FlowTableParts } from './flow-table.ts';

const former = new FlowModView();

export interface UndoParts extends FlowTableParts {
  readonly flows: FlowTable;
  whenFree(action: () => void): void;
}

/** For each request `Transactions` keeps its bytes, the rule that it wrote and the one that it replaced, and a hold on each. */
export class Undo implements Ledger {
  readonly #parts: UndoParts;
  /** By generation, rules that the switch refused after another had replaced them, and what each had replaced. */
  readonly #refused = new Map<number, Ref>();

  constructor(parts: UndoParts) {
    this.#parts = parts;
  }

  failed(asker: Asker, kind: ErrorKind, request: Ref, rule: Ref, replaced: Ref): void {
    const { store } = this.#parts.rules;
    asker.rejected(kind, store.message(request || rule));
    // The rule went in before the buffer was found missing.
    if (rule === 0 || kind === 'badRequest.bufferUnknown' || kind === 'badRequest.bufferEmpty') return;
    for (const ref of [rule, replaced]) if (ref !== 0) store.retain(ref);
    this.#parts.whenFree(() => {
      this.revert(rule, replaced);
      this.settled(0, rule, replaced);
    });
  }

  settled(request: Ref, rule: Ref, replaced: Ref): void {
    const { store } = this.#parts.rules;
    store.release(request);
    store.release(rule);
    store.release(replaced);
  }

  /** Later flow-mods may have built on the one that failed, before its error came. */
  revert(rule: Ref, replaced: Ref): void {
    const { rules, flows, compiler, virtual, shared } = this.#parts;
    const { store } = rules;
    const generation = store.generation(rule);
    const added = replaced === 0 || generation !== store.generation(replaced);
    const restored = replaced === 0 ? 0 : (this.#refused.get(store.generation(replaced)) ?? replaced);
    const current = store.current(rule);
    if (current === 0 || !(added || current === rule)) return;
    if (store.generation(current) !== generation) {
      this.#refused.set(generation, restored && store.retain(restored));
      return virtual.transactions.barrier(() =>
        this.#parts.whenFree(() => this.#refused.delete(generation) && store.release(restored)),
      );
    }
    if (added) flows.tallies.end(generation);
    const plan = restored && attempt(() => flows.plan(store.read(restored, former), compiler.stored(former)));
    if (!plan) return flows.remove(current);
    flows.put(plan, Put.UNDO, rules.identityOf(restored));
    flows.send(plan, virtual.transactions.open(shared.failed));
    store.release(current);
  }
}

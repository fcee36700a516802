import type { TableFeatures } from '@flowprism/openflow';
import type { SwitchFacts } from '../datapath/facts.ts';
import { Abilities } from './abilities.ts';
import { Dialect } from './dialect.ts';

/** One of the switch's own tables. Most are never used, so what they can do is worked out when it is first asked. */
export class SwitchTable {
  readonly id: number;
  /** Undefined where the switch does not describe it. */
  readonly features: TableFeatures | undefined;
  readonly #facts: SwitchFacts;
  #dialect: Dialect | undefined;
  #abilities: Abilities | undefined;

  constructor(facts: SwitchFacts, id: number, features?: TableFeatures) {
    this.id = id;
    this.features = features;
    this.#facts = facts;
  }

  get dialect(): Dialect {
    return (this.#dialect ??= new Dialect(this.#facts, this.features));
  }

  get abilities(): Abilities {
    return (this.#abilities ??= new Abilities(this.#facts, this.features));
  }
}

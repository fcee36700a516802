import { OF13 } from '@flowprism/openflow';
import type { StrategyChoice } from '../config/switch-settings.ts';
import type { SwitchFacts } from '../datapath/facts.ts';
import type { Dialect } from './dialect.ts';
import { Flat } from './flat.ts';
import { Pipeline } from './pipeline.ts';
import type { Strategy } from './strategy.ts';

const ID_BITS = 0xffffn << 48n;

/** Picks by what the switch can do. Asking for `pipeline` overrides missing table features, but not the version. */
export function chooseStrategy(
  choice: StrategyChoice,
  facts: SwitchFacts,
  dialect: Dialect,
): { strategy: Strategy; reason: string } {
  const flat = (reason: string) => ({ strategy: new Flat(dialect), reason });
  const { tables } = facts.features;
  const [first, second] = facts.tables;
  if (choice === 'flat') return flat('the settings ask for it');
  if (facts.version !== OF13) return flat('the switch speaks OpenFlow 1.0');
  if (tables < 2) return flat('the switch has one table');
  if (first && second && (first.metadataWrite & second.metadataMatch & ID_BITS) !== ID_BITS) {
    return flat('the switch cannot write and match the top 16 metadata bits');
  }
  if (!second && choice === 'auto') return flat('the switch did not describe its tables');
  const reason =
    choice === 'auto' ? `the switch has ${tables} tables and writable metadata` : 'the settings ask for it';
  return { strategy: new Pipeline(dialect, tables, (facts.meters?.maxMeters ?? 0) > 0), reason };
}

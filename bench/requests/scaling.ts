/** Requests that search the table, at one size and at ten times that. Each finds one rule, or no overlap. */
import { FlowCommand, FlowFlag, OF13 } from '@flowprism/openflow';
import type { FlowMod, Message } from '@flowprism/openflow';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';
import { BY_COOKIE, dump, MATCHES, numbered, rule } from '../rig/rules.ts';
import { baselines, chosen, FLOWPRISMS } from '../rig/subjects.ts';
import { Stand } from './stand.ts';
import type { Effect, Ends, Timing } from './stand.ts';

type Step = readonly [Message, Effect];

interface Search {
  readonly step: Step;
  /** Puts the table back as it was. */
  readonly undo?: Step;
  /** It is about rules that the table does not have. */
  readonly absent?: boolean;
}

const FILTERS = {
  same: { match: MATCHES.flow },
  mac: { match: MATCHES.mac },
  prefix: { match: MATCHES.prefix },
  cookie: BY_COOKIE,
};
const ADD: Step = [rule({ match: MATCHES.flow }), 'added'];
const removal = (command: number, filter: Partial<FlowMod>): Step => [
  rule({ ...filter, command, instructions: {} }),
  'removed',
];

const SEARCHES = new Map<string, Search>();
for (const [shape, filter] of Object.entries(FILTERS))
  SEARCHES.set(`delete-${shape}`, { step: removal(FlowCommand.DELETE, filter), undo: ADD });
for (const [shape, filter] of Object.entries(FILTERS).filter(([, each]) => each !== BY_COOKIE)) {
  const step: Step = [rule({ ...filter, flags: FlowFlag.CHECK_OVERLAP }), 'added'];
  SEARCHES.set(`overlap-${shape}`, { step, undo: removal(FlowCommand.DELETE_STRICT, filter), absent: true });
}
for (const [shape, filter] of Object.entries(FILTERS))
  SEARCHES.set(`dump-${shape}`, { step: [dump(filter), 'listed'] });

const GOAL = 2;
const MOST = 2_000;
/** Runs grow until they take this long. */
const ENOUGH_SECONDS = 0.02;

interface Table {
  readonly ends: Ends;
  readonly size: number;
  /** Where the next run begins, so that runs do not find their rules in a cache. */
  next: number;
}

async function run(
  stand: Stand,
  table: Table,
  { step, undo, absent }: Search,
  count: number,
): Promise<Timing> {
  const first = (absent ? table.size : 0) + (table.next % (table.size - count + 1));
  table.next += count;
  const time = ([message, effect]: Step) =>
    stand.time(table.ends, numbered(stand.subject.version, message, first, count), count, effect);
  const timing = await time(step);
  if (undo) await time(undo);
  return timing;
}

export async function scaling(bench: Bench): Promise<void> {
  const large = bench.number('rules', bench.quick ? 10_000 : 100_000);
  const rounds = bench.number('rounds', bench.quick ? 3 : 7);
  const named = bench.list('searches', [...SEARCHES.keys()]) ?? [...SEARCHES.keys()];
  const sizes = [Math.ceil(large / 10), large];
  const rows: Row[] = [];
  const subjects = chosen(bench, [
    ...FLOWPRISMS,
    ...(bench.list('only') ? baselines(bench, FLOWPRISMS) : []),
  ]);
  for (const subject of subjects) {
    await Stand.each(bench, [subject], async ([stand]) => {
      const tables: Table[] = [];
      for (const size of sizes) {
        const ends = await stand!.connect(2 * size + 2 * named.length * MOST * (rounds + 4));
        await stand!.time(ends, numbered(subject.version, ADD[0], 0, size), size, 'added');
        tables.push({ ends, size, next: 0 });
      }
      for (const name of named.filter((each) => subject.version === OF13 || !each.endsWith('cookie'))) {
        const search = SEARCHES.get(name)!;
        const first = await run(stand!, tables[1]!, search, 1);
        let count = 1;
        for (let seconds = 0; seconds < ENOUGH_SECONDS && count < Math.min(MOST, sizes[0]!);) {
          count = Math.min(4 * count, MOST, sizes[0]!);
          await run(stand!, tables[0]!, search, count);
          ({ seconds } = await run(stand!, tables[1]!, search, count));
        }
        const samples = tables.map((): number[] => []);
        for (let round = 0; round < rounds; round++) {
          for (const [index, table] of tables.entries())
            samples[index]!.push((1e6 * (await run(stand!, table, search, count)).seconds) / count);
        }
        const [small, big] = samples.map(median) as [number, number];
        rows.push({
          Search: name,
          Subject: subject.name,
          ...Object.fromEntries(
            sizes.map((size, index) => [`µs at ${size.toLocaleString('en-US')}`, [small, big][index]]),
          ),
          Ratio: big / small,
          'The first, CPU ms': 1000 * first.cpuSeconds,
          Over: big / small > GOAL ? `${GOAL} x` : '',
        });
      }
    });
  }
  bench.table('Searches at ten times the table', rows);
}

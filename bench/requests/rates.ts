/** Flow-mods of each kind up to a barrier, each time on a new switch. */
import { FlowCommand, OF10, OF13, output } from '@flowprism/openflow';
import type { Action, Match } from '@flowprism/openflow';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';
import { MATCHES, numbered, REWRITE, rule } from '../rig/rules.ts';
import { baselines, ceiling, chosen, FLOWPRISMS, others } from '../rig/subjects.ts';
import type { Subject } from '../rig/subjects.ts';
import { Stand } from './stand.ts';
import type { Timing } from './stand.ts';

const { ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT } = FlowCommand;

interface Kind {
  readonly command: number;
  readonly match: Match;
  /** Actions before the output. */
  readonly actions?: readonly Action[];
}

const KINDS: Record<string, Kind> = {
  add: { command: ADD, match: MATCHES.flow },
  'add-narrowed': { command: ADD, match: MATCHES.mac },
  'add-narrowed-port': { command: ADD, match: MATCHES.portAndMac },
  'add-rewrite': { command: ADD, match: MATCHES.flow, actions: [REWRITE] },
  'modify-strict': { command: MODIFY_STRICT, match: MATCHES.flow },
  'modify-loose': { command: MODIFY, match: MATCHES.flow },
  'modify-narrowed': { command: MODIFY_STRICT, match: MATCHES.mac },
  'delete-strict': { command: DELETE_STRICT, match: MATCHES.flow },
  'delete-loose': { command: DELETE, match: MATCHES.flow },
  'delete-narrowed': { command: DELETE_STRICT, match: MATCHES.mac },
};
const GOALS = { add: 0.6, other: 1.5, baseline: 1 };
const WITHOUT_GOALS = ['add', 'add-rewrite', 'delete-loose'];
/** A subject that needs longer than this for a round gets fewer requests. */
const BUDGET_SECONDS = 2;

interface Sample extends Timing {
  readonly count: number;
}

/** Sends `counts` requests, one run after the other, and times the last. */
async function round(
  stand: Stand,
  { command, match, actions = [] }: Kind,
  rules: number,
  counts: Iterable<number>,
) {
  const { version } = stand.subject;
  const ends = await stand.connect(2 * rules + 1024);
  if (command !== ADD) await stand.time(ends, numbered(version, rule({ match }), 0, rules), rules, 'added');
  const effect = command === ADD ? 'added' : command < DELETE ? 'changed' : 'removed';
  const request = rule({
    command,
    match,
    instructions: effect === 'removed' ? {} : { apply: [...actions, output(3, 0)] },
  });
  let sample: Sample | undefined;
  let sent = 0;
  for (const count of counts) {
    sample = { count, ...(await stand.time(ends, numbered(version, request, sent, count), count, effect)) };
    sent += count;
    if (sample.seconds > BUDGET_SECONDS / 4) break;
  }
  await stand.disconnect(ends);
  return sample!;
}

/** The first round feels its way, in runs that triple. */
function feelers(rules: number): number[] {
  return [729, 243, 81, 27, 9, 3, 3].map((share) => Math.ceil(rules / share));
}

type Results = Map<string, Map<Subject, Sample[]>>;

const isBaseline = (subject: Subject) => subject.kind === 'flowprism' && subject.program !== undefined;

export async function rates(bench: Bench): Promise<void> {
  const rules = bench.number('rules', bench.quick ? 10_000 : 100_000);
  const direct = [ceiling('direct', OF10), ceiling('direct', OF13)];
  const subjects = chosen(bench, [
    ...FLOWPRISMS,
    ...baselines(bench, FLOWPRISMS),
    ...others(bench),
    ...direct,
  ]);
  const results = await measure(bench, subjects, rules);
  const rate: Rate = (kind, subject) => {
    const samples = subject && results.get(kind)?.get(subject);
    return samples && median(samples.map(({ count, seconds }) => count / seconds));
  };
  bench.table(
    `Flow-mods a second, on a table that grows to ${rules.toLocaleString('en-US')} rules`,
    [...results.keys()].map((kind) => ({
      Kind: kind,
      ...Object.fromEntries(subjects.map((each) => [each.name, rate(kind, each)])),
    })),
  );
  const rows = [...results].flatMap(([kind, bySubject]) =>
    [...bySubject]
      .filter(([subject]) => subject.kind === 'flowprism')
      .map(([subject, samples]) => ({
        Kind: kind,
        Subject: subject.name,
        Requests: median(samples.map(({ count }) => count)),
        'CPU µs each': median(samples.map(({ count, cpuSeconds }) => (1e6 * cpuSeconds) / count)),
        ...(!isBaseline(subject) && ratios(rate, kind, subject, subjects)),
      })),
  );
  if (rows.length > 0) bench.table('Cost and ratios', rows);
}

type Rate = (kind: string, subject: Subject | undefined) => number | undefined;

function ratios(rate: Rate, kind: string, subject: Subject, subjects: readonly Subject[]): Row {
  const own = rate(kind, subject)!;
  const twin = subjects.find(({ name }) => name === subject.name.replace('flowprism', 'baseline'));
  const other = subjects.find((each) => each.kind === 'other');
  const held = !WITHOUT_GOALS.includes(kind);
  const row: Row = {};
  const missed: string[] = [];
  for (const [label, base, goal] of [
    ['add', rate('add', subject), held ? GOALS.add : 0],
    [other?.name, rate(kind, other), held ? GOALS.other : 0],
    ['baseline', rate(kind, twin), GOALS.baseline],
  ] as const) {
    if (base === undefined) continue;
    row[`x ${label}`] = own / base;
    if (own < goal * base) missed.push(`${goal} x ${label}`);
  }
  return { ...row, 'Short of': missed.join(', ') };
}

/** A baseline takes part in plain adds only, unless the kinds are named. */
async function measure(bench: Bench, subjects: readonly Subject[], rules: number): Promise<Results> {
  const rounds = bench.number('rounds', bench.quick ? 1 : 5);
  const named = bench.list('kinds', Object.keys(KINDS));
  const results: Results = new Map();
  await Stand.each(bench, subjects, async (stands) => {
    const cases = (named ?? Object.keys(KINDS)).flatMap((name) => {
      results.set(name, new Map());
      const taking = stands.filter(({ subject }) => named || name === 'add' || !isBaseline(subject));
      return taking.map((stand) => ({
        name,
        kind: KINDS[name]!,
        stand,
        counts: feelers(rules),
        samples: [] as Sample[],
      }));
    });
    const play = async (each: (typeof cases)[number]) => {
      const sample = await round(each.stand, each.kind, rules, each.counts);
      each.counts = [Math.min(rules, Math.ceil((BUDGET_SECONDS * sample.count) / sample.seconds))];
      return sample;
    };
    for (const each of cases) {
      const { subject } = each.stand;
      results.get(each.name)!.set(subject, each.samples);
      // Java needs longer than V8 to compile its hot code.
      const warmUps = (subject.kind === 'other' ? 2 : 1) * (each.name === 'add' ? 3 : 1);
      for (let done = 0; done < warmUps; done++) await play(each);
    }
    for (let done = 0; done < rounds; done++) {
      bench.progress(`round ${done + 1} of ${rounds}`);
      for (const each of cases) each.samples.push(await play(each));
    }
  });
  return results;
}

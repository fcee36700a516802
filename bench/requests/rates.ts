/** Flow-mods of each kind up to a barrier, each time on a new switch. */
import { FlowCommand, OF10, OF13 } from '@flowprism/openflow';
import type { Match } from '@flowprism/openflow';
import { median } from '../harness/index.ts';
import type { Bench, Row } from '../harness/index.ts';
import { MATCHES, numbered, rule } from '../rig/rules.ts';
import { baselines, ceiling, chosen, FLOWPRISMS, others } from '../rig/subjects.ts';
import type { Subject } from '../rig/subjects.ts';
import { Stand } from './stand.ts';
import type { Timing } from './stand.ts';

const { ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT } = FlowCommand;

interface Kind {
  readonly command: number;
  readonly match: Match;
}

const KINDS: Record<string, Kind> = {
  add: { command: ADD, match: MATCHES.flow },
  'add-narrowed': { command: ADD, match: MATCHES.mac },
  'add-narrowed-port': { command: ADD, match: MATCHES.portAndMac },
  'modify-strict': { command: MODIFY_STRICT, match: MATCHES.flow },
  'modify-loose': { command: MODIFY, match: MATCHES.flow },
  'modify-narrowed': { command: MODIFY_STRICT, match: MATCHES.mac },
  'delete-strict': { command: DELETE_STRICT, match: MATCHES.flow },
  'delete-loose': { command: DELETE, match: MATCHES.flow },
  'delete-narrowed': { command: DELETE_STRICT, match: MATCHES.mac },
};
const GOALS = { add: 0.6, other: 1.5, baseline: 1 };
/** A subject that needs longer than this for a round gets fewer requests. */
const BUDGET_SECONDS = 2;

interface Sample extends Timing {
  readonly count: number;
}

/** Sends `counts` requests, one run after the other, and times the last. */
async function round(stand: Stand, { command, match }: Kind, rules: number, counts: Iterable<number>) {
  const { version } = stand.subject;
  const ends = await stand.connect(2 * rules + 1024);
  if (command !== ADD) await stand.time(ends, numbered(version, rule({ match }), 0, rules), rules, 'added');
  const effect = command === ADD ? 'added' : command < DELETE ? 'changed' : 'removed';
  const request = rule({ command, match, ...(effect === 'removed' && { instructions: {} }) }, 3);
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

export async function rates(bench: Bench): Promise<void> {
  const rules = bench.number('rules', bench.quick ? 10_000 : 100_000);
  const rounds = bench.number('rounds', bench.quick ? 1 : 5);
  const named = bench.list('kinds', Object.keys(KINDS));
  const all = [
    ...FLOWPRISMS,
    ...baselines(bench, FLOWPRISMS),
    ...others(bench),
    ceiling('direct', OF10),
    ceiling('direct', OF13),
  ];
  const isBaseline = (subject: Subject) => subject.kind === 'flowprism' && subject.program !== undefined;
  const results = new Map<string, Map<Subject, Sample[]>>();

  await Stand.each(bench, chosen(bench, all), async (stands) => {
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

  const rate = (name: string, subject: Subject | undefined) => {
    const samples = subject && results.get(name)?.get(subject);
    return samples && median(samples.map(({ count, seconds }) => count / seconds));
  };
  const rows = [...results].flatMap(([name, bySubject]) =>
    [...bySubject].map(([subject, samples]): Row => {
      const own = rate(name, subject)!;
      const cpu = median(samples.map(({ count, cpuSeconds }) => (1e6 * cpuSeconds) / count));
      const row = {
        Kind: name,
        Subject: subject.name,
        Requests: median(samples.map(({ count }) => count)),
        'A second': own,
        'CPU µs each': cpu || undefined,
      };
      if (subject.kind !== 'flowprism' || isBaseline(subject)) return row;
      const twin = all.find(
        (each) => isBaseline(each) && each.name === subject.name.replace('flowprism', 'baseline'),
      );
      const other = all.find((each) => each.kind === 'other');
      const ratios = [
        ['add', rate('add', subject), name !== 'add' && GOALS.add],
        [other?.name, rate(name, other), name !== 'add' && GOALS.other],
        ['baseline', rate(name, twin), GOALS.baseline],
      ] as const;
      const known = ratios.filter(([, base]) => base !== undefined);
      return {
        ...row,
        ...Object.fromEntries(known.map(([label, base]) => [`x ${label}`, own / base!])),
        'Short of': known
          .flatMap(([label, base, goal]) => (goal && own / base! < goal ? `${goal} x ${label}` : []))
          .join(', '),
      };
    }),
  );
  bench.table(
    `Flow-mods up to a barrier, on a table that grows to ${rules.toLocaleString('en-US')} rules`,
    rows,
  );
}

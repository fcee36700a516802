/** What rules of distinct priorities cost the switch, by the order in which they come. */
import { SeededRandom } from '@flowprism/hybrid';
import type { Bench, Row } from '../harness/index.ts';
import { MATCHES, numbered, rule } from '../rig/rules.ts';
import { baselines, chosen, FLOWPRISMS } from '../rig/subjects.ts';
import { Stand } from './stand.ts';
import type { Ends } from './stand.ts';

const outsideIn = (ranks: number[]) => ranks.map((at) => (at % 2 ? ranks.length - 1 - (at >> 1) : at >> 1));

/** Each rearranges 0, 1, 2 and so on. */
const ORDERS: Record<string, (ranks: number[]) => number[]> = {
  ascending: (ranks) => ranks,
  descending: (ranks) => ranks.reverse(),
  random: (ranks) => {
    const random = new SeededRandom(1);
    const keys = ranks.map(() => random.next());
    return ranks.sort((a, b) => keys[a]! - keys[b]!);
  },
  'outside-in': outsideIn,
  'inside-out': (ranks) => outsideIn(ranks).reverse(),
};

/** Each makes a priority of a rank. */
const SPACINGS: Record<string, (rank: number, count: number) => number> = {
  'from 1': (rank) => 1 + rank,
  'from 30,000': (rank) => 30_000 + rank,
  spread: (rank, count) => 1 + Math.floor((rank * 65_534) / count),
};

const GOAL = 10;
const BATCH = 100;
/** A run ends early once it has cost this many times the goal. */
const HOPELESS = 5;

/** Throws unless the switch ranks the rules as the guest does. */
function checkOrder({ device }: Ends, priorities: readonly number[]): void {
  const entries = device.table!.entries().filter(({ match }) => match.has('tcp_src'));
  const placed = entries.map(({ match, priority }) => [match.exact('tcp_src')!, priority] as const);
  placed.sort(([a], [b]) => a - b);
  const inOrder = placed.every(([, priority], at) => at === 0 || priority > placed[at - 1]![1]);
  if (!inOrder || placed.length !== priorities.length)
    throw new Error('the switch does not have the rules in their order');
}

async function cost(stand: Stand, priorities: readonly number[]): Promise<Row> {
  const ends = await stand.connect(100 * GOAL * priorities.length);
  const before = ends.device.received;
  let [sent, seconds] = [0, 0];
  while (sent < priorities.length && ends.device.received - before < HOPELESS * GOAL * priorities.length) {
    const batch = priorities.slice(sent, sent + BATCH).map((priority) => {
      const match = MATCHES.flow.with('tcp_src', priority);
      return numbered(stand.subject.version, rule({ match, priority }), 0, 1);
    });
    seconds += (await stand.time(ends, Buffer.concat(batch), batch.length, 'added')).seconds;
    sent += batch.length;
  }
  const each = (ends.device.received - before) / sent;
  checkOrder(ends, priorities.slice(0, sent));
  await stand.disconnect(ends);
  return {
    Priorities: sent,
    'Messages each': each,
    ms: 1000 * seconds,
    Over: each > GOAL ? String(GOAL) : '',
  };
}

export async function priorities(bench: Bench): Promise<void> {
  const count = bench.number('priorities', bench.quick ? 400 : 4_000);
  const orders = bench.list('orders', Object.keys(ORDERS)) ?? Object.keys(ORDERS);
  const rows: Row[] = [];
  const subjects = chosen(bench, [
    ...FLOWPRISMS,
    ...(bench.list('only') ? baselines(bench, FLOWPRISMS) : []),
  ]);
  await Stand.each(bench, subjects, async (stands) => {
    for (const stand of stands) {
      for (const order of orders) {
        for (const [spacing, priorityOf] of Object.entries(SPACINGS)) {
          const ranks = ORDERS[order]!([...Array(count).keys()]);
          const row = await cost(
            stand,
            ranks.map((rank) => priorityOf(rank, count)),
          );
          rows.push({ Subject: stand.subject.name, Order: order, Values: spacing, ...row });
        }
      }
    }
  });
  bench.table('Messages to the switch for each new priority', rows);
}

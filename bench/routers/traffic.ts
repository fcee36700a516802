/** Rates estimated from pmacct's samples, against what iperf3 sent. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { RouterRing } from '@flowprism/lab';
import type { Bench } from '../harness/index.ts';

const PAYLOAD = 1400;
/** Ethernet, IPv4 and UDP. */
const HEADERS = 42;
const MEGABITS = [40, 20, 10, 1, 1, 1];

interface Flow {
  toPort: number;
  bitsPerSecond: number;
  samples: number;
  path: string[];
}

export async function topFlows(bench: Bench, ring: RouterRing): Promise<void> {
  const { id } = await ring.call<{ id: string }>('/subscriptions', 'POST', {
    kind: 'traffic',
    protocol: 'udp',
    top: 3,
    window: 10,
  });
  const senders = await Promise.all(
    MEGABITS.map((rate, n) =>
      ring.iperf(`h${(n % 4) + 1}`, `h${((n + 2) % 4) + 1}`, 5201 + n, [
        '-u',
        '-b',
        `${rate}M`,
        '-l',
        `${PAYLOAD}`,
        '-t',
        '14',
      ]),
    ),
  );
  await sleep(13_000);
  const { flows } = await ring.call<{ flows: Flow[] }>(`/subscriptions/${id}`);
  await Promise.all(senders.map((sender) => sender.exited));
  bench.table(
    `The top 3 of ${MEGABITS.length} iperf3 flows, each sampled at every router on its path`,
    flows.map(({ toPort, bitsPerSecond, samples, path }) => {
      const { end } = JSON.parse(senders[toPort - 5201]!.stdout) as {
        end: { sum: { bits_per_second: number } };
      };
      const sent = end.sum.bits_per_second;
      return {
        Path: path.join(' '),
        'iperf3 Mbit/s': sent / 1e6,
        'Estimated Mbit/s': bitsPerSecond / 1e6,
        Samples: samples,
        'Error %, headers allowed for': 100 * (bitsPerSecond / (sent * (1 + HEADERS / PAYLOAD)) - 1),
      };
    }),
  );
}

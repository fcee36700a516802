/** A flow with an SLA leaves a way that becomes congested, and then one that becomes slow. */
import { eventually } from '@flowprism/lab';
import { type Bench, median, type Row } from '../harness/index.ts';
import { stream, transfer } from './iperf.ts';
import { flowsBecome, qosOf, withTestbed } from './testbed.ts';
import { addDelayLine, TWO_WAYS, twoWaysSlice, VIDEO } from './two-ways.ts';

const SECONDS = 5;

export async function reroute(bench: Bench): Promise<void> {
  const rows = await withTestbed(bench, TWO_WAYS, twoWaysSlice({}), async ({ lab, proxy }) => {
    const [h1, h2, h3, h4] = [lab.host('h1'), lab.host('h2'), lab.host('h3'), lab.host('h4')];
    const rows: Row[] = [];
    async function confirm(situation: string, movedAfterMs?: number): Promise<void> {
      const [{ mbit, lostPercent }, { timesMs }] = await Promise.all([
        transfer(h1, h2, SECONDS, 4),
        h1.ping(h2, { count: 10 * SECONDS, intervalMs: 100 }),
      ]);
      rows.push({
        situation,
        'moved after (s)': movedAfterMs && movedAfterMs / 1000,
        'Mbit/s': mbit,
        'lost (%)': lostPercent,
        'round trip (ms)': median(timesMs),
      });
    }
    const metOn = (switches: number) =>
      flowsBecome(
        proxy,
        `the SLA to be met over ${switches} switches`,
        ([flow]) => flow?.state === 'met' && flow.through.length === switches,
      );
    const settled = () =>
      eventually(
        'clean readings',
        async () =>
          (await qosOf(proxy)).links.filter(
            ({ state, loss, free }) => state === 'up' && loss === 0 && free > 5e6,
          ).length === 4,
        { timeoutMs: 60_000 },
      );
    async function timeMove(cause: () => Promise<unknown>, switches: number): Promise<number> {
      const start = performance.now();
      await cause();
      await metOn(switches);
      return performance.now() - start;
    }

    const slow = await addDelayLine(lab, 50);
    await slow(true);
    await h1.reaches(h2);
    await h3.reaches(h4);
    let rival = await stream(h3, h4, 12);
    await confirm('link congested, no SLA');
    await rival.stop();

    await settled();
    proxy.writeSlice('hybrid', twoWaysSlice({ slas: [VIDEO] }));
    h1.spawn(['ping', '-q', '-c', '600', h2.ip]);
    await metOn(2);
    await slow(false);
    await confirm('both ways free');
    await settled();

    await confirm('link congested', await timeMove(async () => (rival = await stream(h3, h4, 12)), 3));
    await rival.stop();
    await settled();
    await confirm('legacy way 50 ms slower', await timeMove(() => slow(true), 2));
    return rows;
  });
  bench.table('UDP at 4 Mbit/s under an SLA of 20 ms, 2% and 4 Mbit/s, by iperf3 and ping', rows);
}

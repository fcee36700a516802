import { text } from 'node:stream/consumers';
import { setImmediate as turn } from 'node:timers/promises';
import { Counter, Gauge, Registry } from 'prom-client';
import t from 'tap';
import { Metrics } from '../../../src/admin/metrics/collectors.ts';
import { watchPasses } from '../passes.ts';

t.test('the text is what prom-client writes', async (t) => {
  const samples = [
    [{ slice: 'a', router: 'say "\\n"\n' }, 0.25],
    [{ slice: '', router: 'é' }, 2 ** 70],
  ];
  const metrics = new Metrics();
  metrics.add([
    { name: 'a_total', help: 'One.', labels: ['slice', 'router'], read: () => [undefined, ...samples] },
    { name: 'b', help: 'None.', labels: ['slice'], read: () => [] },
    { name: 'c', help: 'Bare.', read: () => 3 },
  ]);
  const registry = new Registry();
  const registers = [registry];
  const a = new Counter({
    name: 'flowprism_a_total',
    help: 'One.',
    labelNames: ['slice', 'router'],
    registers,
  });
  for (const [labels, value] of samples) a.inc(labels, value);
  new Gauge({ name: 'flowprism_b', help: 'None.', labelNames: ['slice'], registers });
  new Gauge({ name: 'flowprism_c', help: 'Bare.', registers }).set(3);

  const ours = await text(metrics.render());
  t.equal(
    ours.slice(ours.indexOf('# HELP flowprism_a_total')),
    (await registry.metrics()).replaceAll('\n\n', '\n'),
  );
  t.match(ours, /^flowprism_process_open_fds [1-9]\d*$/m);
});

t.test('one metric of many series is read in turns, and no faster than the scraper takes it', async (t) => {
  const passes = watchPasses(t);
  const metrics = new Metrics();
  function* read() {
    for (let dpid = 0; dpid < 64_000; dpid++) yield [{ dpid: String(dpid) }, (passes.spend(1 / 64), 1)];
  }
  metrics.add([{ name: 'many', help: 'Many.', labels: ['dpid'], read }]);
  const chunks = metrics.render();
  await chunks.next();
  await chunks.next();
  for (let pass = 0; pass < 100; pass++) await turn();
  t.ok(passes.total < 50);
  t.match(await text(chunks), /\{dpid="63999"\} 1\n$/);
  t.match(passes, { total: 1000, longest: 2 });
});

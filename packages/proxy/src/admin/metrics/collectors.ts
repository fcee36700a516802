/** The one module that knows prom-client. The hot path keeps plain numbers; these read them at each scrape. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client';
import { LIMITS } from '../../engine/limits.ts';

export type Sample = readonly [labels: Readonly<Record<string, string>>, value: number];

export interface Metric {
  /** Without the `flowprism_` prefix. A name that ends in `_total` is a counter, any other a gauge. */
  readonly name: string;
  readonly help: string;
  readonly labels?: readonly string[];
  read(): number | Iterable<Sample>;
}

/** Default gauges whose names promtool takes for counters. */
const MISNAMED = ['handles', 'requests', 'resources'].map((what) => `flowprism_nodejs_active_${what}_total`);

export class Metrics {
  readonly #registry = new Registry();

  constructor() {
    collectDefaultMetrics({ register: this.#registry, prefix: 'flowprism_' });
    for (const name of MISNAMED) this.#registry.removeSingleMetric(name);
  }

  get contentType(): string {
    return this.#registry.contentType;
  }

  add(metrics: readonly Metric[]): void {
    for (const metric of metrics) {
      const Kind = metric.name.endsWith('_total') ? Counter : Gauge;
      const series: Counter | Gauge = new Kind({
        name: `flowprism_${metric.name}`,
        help: metric.help,
        labelNames: metric.labels ?? [],
        registers: [this.#registry],
        collect: () => {
          const samples = metric.read();
          series.reset();
          if (typeof samples === 'number') series.inc(samples);
          else for (const [labels, value] of samples) series.inc(labels, value);
        },
      });
    }
  }

  /** Gives the switches a turn between metrics, since a large network has many thousands of series. */
  async render(): Promise<string> {
    let text = '';
    let turnStarted = performance.now();
    for (const { name } of this.#registry.getMetricsAsArray()) {
      text += `${await this.#registry.getSingleMetricAsString(name)}\n`;
      if (performance.now() - turnStarted < LIMITS.turnMs) continue;
      await nextTurn();
      turnStarted = performance.now();
    }
    return text;
  }
}

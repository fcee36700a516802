/** The one module that knows prom-client. The hot path keeps plain numbers; these read them at each scrape. */
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client';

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

  render(): Promise<string> {
    return this.#registry.metrics();
  }
}

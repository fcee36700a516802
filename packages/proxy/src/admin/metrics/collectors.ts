/**
 * The hot path keeps plain numbers, which a scrape reads as it writes its text. A large network has millions of
 * series, so they do not go through prom-client, which would hold and format each metric's all at once.
 */
import { readdir } from 'node:fs/promises';
import { collectDefaultMetrics, Registry } from 'prom-client';
import { chunksOf } from '../chunks.ts';
import { inApiTurn } from '../turns.ts';

export type Sample = readonly [labels: Readonly<Record<string, string>>, value: number];

export interface Metric {
  /** Without the `flowprism_` prefix. A name that ends in `_total` is a counter, any other a gauge. */
  readonly name: string;
  readonly help: string;
  readonly labels?: readonly string[];
  /** No two samples have the same labels. Others may get a turn after each, and where it gives undefined. */
  read(): number | Iterable<Sample | undefined>;
}

/** Default gauges whose names promtool takes for counters. */
const MISNAMED = ['handles', 'requests', 'resources'].map((what) => `flowprism_nodejs_active_${what}_total`);
/** prom-client would list the descriptors while everyone waits: 20 ms for 10,000. */
const OPEN_FDS = 'flowprism_process_open_fds';

export class Metrics {
  readonly #registry = new Registry();
  readonly #metrics: Metric[] = [];

  constructor() {
    collectDefaultMetrics({ register: this.#registry, prefix: 'flowprism_' });
    for (const name of MISNAMED) this.#registry.removeSingleMetric(name);
  }

  get contentType(): string {
    return this.#registry.contentType;
  }

  add(metrics: readonly Metric[]): void {
    this.#metrics.push(...metrics);
  }

  /** Prometheus's text format. */
  async *render(): AsyncGenerator<Buffer> {
    let text = '';
    for (const { name, help } of this.#registry.getMetricsAsArray()) {
      await inApiTurn();
      text +=
        name === OPEN_FDS ? await openFds(help) : `${await this.#registry.getSingleMetricAsString(name)}\n`;
    }
    yield Buffer.from(text);
    yield* chunksOf(linesOf(this.#metrics));
  }
}

async function openFds(help: string): Promise<string> {
  const fds = await readdir('/proc/self/fd').catch(() => []);
  // One of them is the listing's own.
  return [...linesOf([{ name: 'process_open_fds', help, read: () => Math.max(0, fds.length - 1) }])].join('');
}

function* linesOf(metrics: readonly Metric[]): Generator<string> {
  for (const { name: short, help, labels = [], read } of metrics) {
    const name = `flowprism_${short}`;
    yield `# HELP ${name} ${help}\n# TYPE ${name} ${name.endsWith('_total') ? 'counter' : 'gauge'}\n`;
    const samples = read();
    if (typeof samples === 'number') yield `${name} ${samples}\n`;
    else
      for (const sample of samples)
        yield sample ? `${name}{${labelText(labels, sample[0])}} ${sample[1]}\n` : '';
  }
}

function labelText(names: readonly string[], values: Sample[0]): string {
  let text = '';
  for (const name of names) text += `${text && ','}${name}="${values[name]!.replace(/["\\\n]/g, escaped)}"`;
  return text;
}

function escaped(character: string): string {
  return character === '\n' ? '\\n' : `\\${character}`;
}

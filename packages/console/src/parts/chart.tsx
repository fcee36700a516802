import { useEffect, useRef } from 'preact/hooks';
import uPlot from 'uplot';
import { colourOf } from '../data/context.ts';
import { MEASURES } from '../data/usage.ts';
import type { Measure, Sample } from '../data/usage.ts';

const HEIGHT = 150;
const SHORTEST_SECONDS = 30;

export const themed = (name: string) => getComputedStyle(document.body).getPropertyValue(name);

/** One measure over time: a line for each slice, and a dashed one for its limit. */
export function Chart(props: {
  measure: Measure;
  samples: readonly Sample[];
  shown: readonly string[];
  slices: readonly string[];
}) {
  const { measure, samples, shown, slices } = props;
  const { title, limit } = MEASURES[measure];
  const box = useRef<HTMLDivElement>(null);
  const plot = useRef<uPlot | null>(null);

  useEffect(() => {
    const axis = {
      stroke: () => themed('--muted'),
      grid: { stroke: () => themed('--line'), width: 1 },
      ticks: { show: false },
      font: '11px system-ui, sans-serif',
    };
    const lines = shown.flatMap((name) => {
      const line = { stroke: colourOf(slices, name), points: { show: false } };
      return [
        { ...line, width: 2 },
        { ...line, width: 1, dash: [5, 4] },
      ];
    });
    const chart = new uPlot(
      {
        width: box.current!.clientWidth,
        height: HEIGHT,
        legend: { show: false },
        cursor: { show: false },
        scales: {
          x: { range: (_, min, max) => [Math.min(min, max - SHORTEST_SECONDS), max] },
          y: { range: (_, __, max) => [0, Math.max(4, (max ?? 0) * 1.1)] },
        },
        axes: [
          {
            ...axis,
            size: 26,
            space: 90,
            values: (_, ticks) => ticks.map((tick) => new Date(tick * 1000).toTimeString().slice(0, 8)),
          },
          {
            ...axis,
            size: 44,
            values: (_, ticks) => ticks.map((tick) => tick.toLocaleString('en', { notation: 'compact' })),
          },
        ],
        series: [{}, ...lines],
      },
      [[], ...lines.map(() => [])],
      box.current!,
    );
    const observer = new ResizeObserver(([entry]) =>
      chart.setSize({ width: entry!.contentRect.width, height: HEIGHT }),
    );
    observer.observe(box.current!);
    plot.current = chart;
    return () => {
      observer.disconnect();
      chart.destroy();
    };
  }, [shown.join(), slices.join()]);

  useEffect(() => {
    const lines = shown.flatMap((name) => [
      samples.map((sample) => sample.slices.get(name)?.[measure] ?? null),
      samples.map((sample) => sample.slices.get(name)?.limits[limit] ?? null),
    ]);
    plot.current!.setData([samples.map(({ seconds }) => seconds), ...lines]);
  }, [samples, shown.join(), slices.join()]);

  return (
    <figure>
      <figcaption>{title}</figcaption>
      <div
        ref={box}
        class="chart"
        role="img"
        aria-label={`${title} over time; the table of slices has the present values`}
      />
    </figure>
  );
}

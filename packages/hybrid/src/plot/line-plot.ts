import { element, PALETTE, svgDocument, text, textWidth } from './svg.ts';

export interface PlotSeries {
  /** Series of one name share a colour and a legend entry across panels. */
  name: string;
  points: readonly (readonly [x: number, y: number])[];
}

export interface PlotAxis {
  label: string;
  /** Default: 0, or the lowest value if that is negative. */
  min?: number;
  /** Default: the first tick at or above the highest value. */
  max?: number;
}

export interface PlotPanel {
  title?: string;
  x: PlotAxis;
  y: PlotAxis;
  series: readonly PlotSeries[];
  /** Vertical lines, for an event or a threshold. */
  marks?: readonly { x: number; label: string }[];
}

export interface LinePlot {
  title: string;
  panels: readonly PlotPanel[];
  /** Panels in a row. Default: up to 3. */
  columns?: number;
}

const MARGIN = { left: 62, right: 18, top: 28, bottom: 46 };
const DASHES = [undefined, '7 3', '2 3', '9 3 2 3'];
/** With more points than this, markers hide the line. */
const MOST_MARKERS = 12;

/** One or more panels of lines under a shared legend, as an SVG document. */
export function linePlot({ title, panels, columns = Math.min(panels.length, 3) }: LinePlot): string {
  const [panelWidth, panelHeight] = panels.length > 1 ? [340, 250] : [640, 340];
  const width = Math.max(columns * panelWidth, Math.ceil(textWidth(title) * 1.3) + 32);
  const names = [...new Set(panels.flatMap((panel) => panel.series.map((series) => series.name)))];

  const body: string[] = [];
  let [x, y] = [16, 48];
  names.forEach((name, index) => {
    const entryWidth = 50 + textWidth(name);
    if (x > 16 && x + entryWidth > width) [x, y] = [16, y + 18];
    body.push(element('path', { d: `M${x} ${y - 4}h26`, ...lineStyle(index) }), text(x + 32, y, name));
    x += entryWidth;
  });

  const top = y + 8;
  const markers = panels.every(({ series }) => series.every(({ points }) => points.length <= MOST_MARKERS));
  panels.forEach((panel, index) => {
    const place = `${(index % columns) * panelWidth} ${top + Math.floor(index / columns) * panelHeight}`;
    const parts = drawPanel(panel, panelWidth, panelHeight, names, markers);
    body.push(element('g', { transform: `translate(${place})` }, ...parts));
  });
  return svgDocument(width, top + Math.ceil(panels.length / columns || 0) * panelHeight, title, body);
}

function lineStyle(index: number) {
  return {
    fill: 'none',
    stroke: PALETTE[index % PALETTE.length],
    'stroke-width': 2,
    'stroke-linejoin': 'round',
    'stroke-dasharray': DASHES[index % DASHES.length],
  };
}

function drawPanel(
  panel: PlotPanel,
  width: number,
  height: number,
  names: readonly string[],
  markers: boolean,
): string[] {
  const series = panel.series.map(({ name, points }) => ({
    style: lineStyle(names.indexOf(name)),
    points: points.filter((point) => point.every(Number.isFinite)),
  }));
  const values = (axis: 0 | 1) => series.flatMap(({ points }) => points.map((point) => point[axis]));
  const [left, right, top, bottom] = [MARGIN.left, width - MARGIN.right, MARGIN.top, height - MARGIN.bottom];
  const x = scale(panel.x, values(0), left, right);
  const y = scale(panel.y, values(1), bottom, top);
  const centred = { 'text-anchor': 'middle' };

  return [
    panel.title ? text(left, top - 10, panel.title, { 'font-weight': 600 }) : '',
    ...y.ticks.flatMap((tick) => [
      element('path', { d: `M${left} ${y.at(tick)}H${right}`, stroke: '#e4e4e4' }),
      text(left - 6, y.at(tick) + 4, tickLabel(tick), { 'text-anchor': 'end' }),
    ]),
    ...x.ticks.flatMap((tick) => [
      element('path', { d: `M${x.at(tick)} ${bottom}v4`, stroke: '#888' }),
      text(x.at(tick), bottom + 17, tickLabel(tick), centred),
    ]),
    element('path', { d: `M${left} ${top}V${bottom}H${right}`, stroke: '#888', fill: 'none' }),
    text((left + right) / 2, bottom + 35, panel.x.label, centred),
    text(-(top + bottom) / 2, 20, panel.y.label, { ...centred, transform: 'rotate(-90)' }),
    ...(panel.marks ?? []).flatMap((mark) => {
      const at = x.at(mark.x);
      const fits = at + textWidth(mark.label) < right;
      return [
        element('path', { d: `M${at} ${top}V${bottom}`, stroke: '#999', 'stroke-dasharray': '3 3' }),
        text(at + (fits ? 4 : -4), bottom - 6, mark.label, {
          fill: '#666',
          'text-anchor': fits ? 'start' : 'end',
        }),
      ];
    }),
    ...series.flatMap(({ points, style }) => [
      element('polyline', { points: points.map(([a, b]) => `${x.at(a)},${y.at(b)}`).join(' '), ...style }),
      ...(markers ? points : []).map(([a, b]) =>
        element('circle', { cx: x.at(a), cy: y.at(b), r: 3, fill: style.stroke }),
      ),
    ]),
  ];
}

/** Maps values to pixels, with ticks at multiples of 1, 2 or 5 times a power of ten. */
function scale(axis: PlotAxis, values: readonly number[], start: number, end: number) {
  const low = axis.min ?? values.reduce((a, b) => Math.min(a, b), 0);
  const span = (axis.max ?? values.reduce((a, b) => Math.max(a, b), low)) - low || 1;
  const power = 10 ** Math.floor(Math.log10(span / 6));
  const step = power * ([1, 2, 5].find((factor) => span / (factor * power) <= 6) ?? 10);
  const high = axis.max === undefined ? Math.ceil((low + span) / step - 1e-9) * step : low + span;
  const ticks: number[] = [];
  for (let i = Math.ceil(low / step - 1e-9); i <= high / step + 1e-9; i++) ticks.push(i * step + 0);
  const at = (value: number) => {
    const share = Math.min(1, Math.max(0, (value - low) / (high - low)));
    return Math.round((start + share * (end - start)) * 10) / 10;
  };
  return { ticks, at };
}

function tickLabel(value: number): string {
  const notation = Math.abs(value) >= 10_000 ? 'compact' : 'standard';
  return value.toLocaleString('en-US', { notation, maximumSignificantDigits: 4 });
}

import { element, escapeXml, PALETTE, svgDocument, text, textWidth } from '../../plot/svg.ts';
import type { Plan } from '../plan.ts';
import { numberTopology, type PlanTopology } from '../topology.ts';
import { layOut } from './layout.ts';
import { counted, switchName } from './wording.ts';

type Point = readonly [x: number, y: number];
type Box = readonly [left: number, top: number, right: number, bottom: number];

const [BLUE, RED, GREEN, , AMBER] = PALETTE;
const ROLES = {
  upgrade: { name: 'upgrade', fill: BLUE, square: true, scale: 1.6 },
  openflow: { name: 'OpenFlow already', fill: GREEN, square: true, scale: 1.6 },
  root: { name: 'advised STP root', fill: AMBER, square: false, scale: 1.7 },
  legacy: { name: 'legacy', fill: '#8c8c8c', square: false, scale: 1 },
};
type Role = (typeof ROLES)[keyof typeof ROLES];
const LINKS = {
  tree: { name: 'spanning tree', style: { stroke: '#b0b0b0' } },
  openflow: { name: 'link at OpenFlow', style: { stroke: '#7db7dc' } },
  blocked: { name: 'blocked by STP', style: { stroke: RED, 'stroke-dasharray': '4 3' } },
};
const MARGIN = 70;
/** In larger networks only the switches that the plan names are labelled. */
const MOST_TO_LABEL_ALL = 70;
const LONGEST_LABEL = 24;

/** The network with the plan marked on it, as an SVG document. */
export function drawPlacement(plan: Plan, topology: PlanTopology): string {
  const { graph } = numberTopology(topology);
  const width = Math.round(Math.min(1800, Math.max(960, 55 * Math.sqrt(graph.size))));
  const { points, height } = fitToPage(layOut(graph), width);
  const radius = Math.max(1.5, Math.min(6, 70 / Math.sqrt(graph.size)));

  const upgrade = new Set(plan.upgrade);
  const roots = new Set(plan.stp.roots.map((root) => root.switch));
  const blocked = new Set(
    plan.stp.blocked.flatMap((ends) => [ends, ends.toReversed()]).map((ends) => JSON.stringify(ends)),
  );
  const uses = new Map<string | undefined, number>();
  for (const { label } of topology.switches) uses.set(label, (uses.get(label) ?? 0) + 1);
  const switches = topology.switches.map(({ id, label, openflow }, node) => {
    const role =
      ROLES[openflow ? 'openflow' : upgrade.has(id) ? 'upgrade' : roots.has(id) ? 'root' : 'legacy'];
    const full = switchName(id, label);
    return {
      id,
      full,
      label: label && uses.get(label) === 1 ? label : full,
      role,
      at: points[node]!,
      size: radius * role.scale,
    };
  });
  const links = graph.edges.map(([a, b]) => {
    const [from, to] = [switches[a]!, switches[b]!];
    const legacy = blocked.has(JSON.stringify([from.id, to.id])) ? LINKS.blocked : LINKS.tree;
    return { from, to, kind: from.role.square || to.role.square ? LINKS.openflow : legacy };
  });

  const named = switches.filter(({ role }) => role !== ROLES.legacy);
  const plain = switches.filter(({ role }) => role === ROLES.legacy);
  const labelled = graph.size > MOST_TO_LABEL_ALL ? named : [...named, ...plain];
  const occupied = labelled.map(({ at: [x, y], size }): Box => [x - size, y - size, x + size, y + size]);
  const title = `${plan.network.name ?? 'Network'}: upgrade ${upgrade.size} of ${counted(graph.size, 'switch')}`;
  return svgDocument(width, height, title, [
    ...legend(
      Object.values(ROLES).filter((role) => switches.some((each) => each.role === role)),
      Object.values(LINKS).filter((kind) => links.some((each) => each.kind === kind)),
    ),
    ...links.map(({ from, to, kind }) =>
      element('path', {
        d: `M${from.at.join(' ')}L${to.at.join(' ')}`,
        'stroke-width': 0.6 + radius / 5,
        ...kind.style,
      }),
    ),
    ...[...plain, ...named].map(({ full, role, at, size }) =>
      marker(role, at, size, element('title', {}, escapeXml(full))),
    ),
    ...labelled.map(({ label, role, at, size }) => placeLabel(label, role, at, size, occupied, width)),
  ]);
}

function fitToPage(layout: readonly Point[], width: number): { points: Point[]; height: number } {
  const extent = (axis: 0 | 1) => {
    const values = layout.map((point) => point[axis]);
    return [Math.min(...values), Math.max(...values) - Math.min(...values)] as const;
  };
  const [[left, wide], [top, tall]] = [extent(0), extent(1)];
  const zoom = Math.min((width - 2 * MARGIN) / wide, (0.7 * width) / tall, 140);
  const indent = (width - zoom * wide) / 2;
  return {
    points: layout.map(([x, y]) => [
      Math.round(indent + zoom * (x - left)),
      Math.round(MARGIN + 24 + zoom * (y - top)),
    ]),
    height: Math.round(zoom * tall + 2 * MARGIN),
  };
}

function marker({ fill, square }: Role, [x, y]: Point, size: number, ...children: string[]): string {
  const paint = { fill, stroke: '#fff', 'stroke-width': size / 5 };
  return square
    ? element('rect', { x: x - size, y: y - size, width: 2 * size, height: 2 * size, ...paint }, ...children)
    : element('circle', { cx: x, cy: y, r: size, ...paint }, ...children);
}

function legend(roles: readonly Role[], links: readonly (typeof LINKS)[keyof typeof LINKS][]): string[] {
  let x = 16;
  const entry = (symbol: string, symbolWidth: number, name: string) => {
    const drawn = symbol + text(x + symbolWidth + 6, 50, name);
    x += symbolWidth + textWidth(name) + 16;
    return drawn;
  };
  return [
    ...roles.map((role) => entry(marker(role, [x + 6, 46], 6), 12, role.name)),
    ...links.map(({ name, style }) =>
      entry(element('path', { d: `M${x} 46h22`, 'stroke-width': 2, ...style }), 22, name),
    ),
  ];
}

/** Puts the label on the first free side of its switch. Where none is free, the tooltip has to do. */
function placeLabel(
  label: string,
  role: Role,
  [x, y]: Point,
  size: number,
  occupied: Box[],
  page: number,
): string {
  const words = label.length > LONGEST_LABEL ? `${label.slice(0, LONGEST_LABEL - 1)}…` : label;
  const [width, gap] = [textWidth(words), size + 2];
  const corners: Point[] = [
    [x - width / 2, y - gap - 13],
    [x - width / 2, y + gap],
    [x + gap, y - 7],
    [x - gap - width, y - 7],
  ];
  const free = corners
    .map(([left, top]): Box => [left, top, left + width, top + 13])
    .filter((box) => box[0] >= 0 && box[2] <= page)
    .find((a) => occupied.every((b) => a[2] <= b[0] || b[2] <= a[0] || a[3] <= b[1] || b[3] <= a[1]));
  if (!free) return '';
  occupied.push(free);
  return text(free[0] + width / 2, free[3] - 2, words, {
    'text-anchor': 'middle',
    ...(role === ROLES.legacy ? { fill: '#555', 'font-size': 11 } : { 'font-weight': 600 }),
    stroke: '#fff',
    'stroke-width': 3,
    'stroke-linejoin': 'round',
    'paint-order': 'stroke',
  });
}

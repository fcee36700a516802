import cytoscape from 'cytoscape';
import { useEffect, useRef } from 'preact/hooks';
import { themed } from '../parts/chart.tsx';
import type { Network } from './model.ts';

export interface Highlight {
  readonly hops: readonly string[];
  readonly colour: string;
}

/** Past this many nodes a force-directed layout would freeze the page. */
const MAX_ARRANGED = 200;
const PADDING = 28;

export function Graph({ network, highlights }: { network: Network; highlights: readonly Highlight[] }) {
  const box = useRef<HTMLDivElement>(null);
  const graph = useRef<cytoscape.Core | null>(null);
  const arranged = useRef('');

  useEffect(() => {
    const cy = cytoscape({
      container: box.current,
      style: styles(),
      maxZoom: 1.4,
      minZoom: 0.05,
      userZoomingEnabled: false,
      autounselectify: true,
    });
    const observer = new ResizeObserver(() => cy.resize().fit(undefined, PADDING));
    observer.observe(box.current!);
    graph.current = cy;
    return () => {
      observer.disconnect();
      cy.destroy();
    };
  }, []);

  useEffect(() => {
    const cy = graph.current!;
    const { nodes, edges } = network;
    const shape = JSON.stringify([
      nodes.map(({ id }) => id).sort(),
      edges.map(({ source, target }) => [source, target].sort()).sort(),
    ]);
    const places = new Map(cy.nodes().map((node) => [node.id(), node.position()]));
    cy.elements().remove();
    cy.add(nodes.map((data) => ({ data: { ...data }, position: places.get(data.id) })));
    cy.add(
      edges.map((edge) => ({
        data: { ...edge, sourcePort: edge.sourcePort ?? '', targetPort: edge.targetPort ?? '' },
      })),
    );
    if (shape !== arranged.current) arrange(cy);
    arranged.current = shape;
    for (const { hops, colour } of highlights)
      cy.add(
        hops
          .slice(1)
          .map((target, index) => ({ data: { source: hops[index]!, target, colour }, classes: 'path' })),
      );
  }, [JSON.stringify([network.nodes, network.edges, highlights])]);

  const zoom = (factor: number) => {
    const cy = graph.current!;
    cy.zoom({ level: cy.zoom() * factor, renderedPosition: { x: cy.width() / 2, y: cy.height() / 2 } });
  };
  const onKeyDown = (event: KeyboardEvent) => {
    const step = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!step) return;
    event.preventDefault();
    graph.current!.panBy({ x: 40 * step[0]!, y: 40 * step[1]! });
  };
  const count = (kind: string) => network.nodes.filter((node) => node.kind === kind).length;
  const label = `OpenFlow switches: ${count('switch')}, legacy switches: ${count('legacy')}, routers: ${count('router')}, hosts: ${count('host')}, links: ${network.edges.length}`;
  return (
    <div class="graph">
      <div ref={box} class="canvas" role="img" aria-label={label} tabIndex={0} onKeyDown={onKeyDown} />
      <div class="zoom">
        <button aria-label="Zoom in" onClick={() => zoom(1.4)}>
          +
        </button>
        <button aria-label="Zoom out" onClick={() => zoom(1 / 1.4)}>
          −
        </button>
        <button onClick={() => graph.current!.fit(undefined, PADDING)}>Fit</button>
      </div>
    </div>
  );
}

function arrange(cy: cytoscape.Core): void {
  if (cy.edges().empty() || cy.nodes().length > MAX_ARRANGED)
    cy.layout({ name: 'grid', condense: true, avoidOverlapPadding: 40 }).run();
  else {
    cy.layout({
      name: 'breadthfirst',
      circle: true,
      roots: [
        cy
          .nodes()
          .max((node) => node.degree())
          .ele.id(),
      ],
    }).run();
    cy.layout({
      name: 'cose',
      animate: false,
      idealEdgeLength: () => 55,
      nodeRepulsion: () => 20_000,
      gravity: 0.2,
      nodeDimensionsIncludeLabels: true,
    }).run();
    layFlat(cy);
  }
  cy.fit(undefined, PADDING);
}

/** Turns the picture so that its long side lies along the page's, and stretches it towards the box's shape. */
function layFlat(cy: cytoscape.Core): void {
  const points = cy.nodes().map((node) => ({ ...node.position() }));
  const mean = (of: (point: cytoscape.Position) => number) =>
    points.reduce((sum, point) => sum + of(point), 0) / points.length;
  const [cx, cy0] = [mean(({ x }) => x), mean(({ y }) => y)];
  const angle =
    Math.atan2(
      2 * mean(({ x, y }) => (x - cx) * (y - cy0)),
      mean(({ x, y }) => (x - cx) ** 2 - (y - cy0) ** 2),
    ) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  cy.nodes().positions((_, i) => ({
    x: points[i]!.x * cos + points[i]!.y * sin,
    y: points[i]!.y * cos - points[i]!.x * sin,
  }));
  const { w, h } = cy.nodes().boundingBox();
  const stretch = Math.min(1.6, Math.max(1, cy.width() / cy.height() / (w / h)));
  cy.nodes().positions((node) => ({ x: node.position('x') * stretch, y: node.position('y') }));
}

function styles(): cytoscape.StylesheetJson {
  const [text, muted, card] = [themed('--text'), themed('--muted'), themed('--card')];
  const font = { 'font-family': 'system-ui, sans-serif', 'font-size': 13 };
  const halo = {
    'text-background-color': card,
    'text-background-opacity': 0.9,
    'text-background-padding': '1px',
  };
  const width = (node: cytoscape.NodeSingular) => Math.max(46, 18 + 8.5 * String(node.data('label')).length);
  return [
    {
      selector: 'node',
      style: {
        ...font,
        label: 'data(label)',
        'text-valign': 'center',
        color: '#fff',
        width,
        height: 30,
        shape: 'round-rectangle',
      },
    },
    {
      selector: 'node[kind="switch"]',
      style: { 'background-color': themed('--switch'), 'font-weight': 'bold' },
    },
    {
      selector: 'node[kind="router"]',
      style: { 'background-color': themed('--router'), shape: 'ellipse', height: 38 },
    },
    { selector: 'node[kind="legacy"]', style: { 'background-color': themed('--legacy') } },
    {
      selector: 'node[kind="region"]',
      style: {
        'background-color': themed('--region'),
        shape: 'ellipse',
        width: 26,
        height: 26,
      },
    },
    {
      selector: 'node[kind="host"]',
      style: {
        ...halo,
        'background-color': card,
        'border-width': 2,
        'border-color': muted,
        shape: 'ellipse',
        width: 14,
        height: 14,
        color: text,
        'font-size': 12,
        'text-valign': 'bottom',
        'text-margin-y': 4,
      },
    },
    { selector: 'node[?down]', style: { 'background-color': themed('--error') } },
    {
      selector: 'edge',
      style: {
        width: 1.5,
        'line-color': themed('--legacy'),
        'curve-style': 'bezier',
        'control-point-step-size': 22,
      },
    },
    {
      selector: 'edge[sourcePort]',
      style: {
        ...font,
        ...halo,
        'font-size': 11,
        color: muted,
        'source-label': 'data(sourcePort)',
        'target-label': 'data(targetPort)',
        'source-text-offset': 13,
        'target-text-offset': 13,
        'z-index': 2,
      },
    },
    { selector: 'edge[?down]', style: { 'line-style': 'dashed', 'line-opacity': 0.6 } },
    {
      selector: 'edge.path',
      style: {
        width: 7,
        'line-color': 'data(colour)',
        'line-opacity': 0.55,
        'curve-style': 'haystack',
        'haystack-radius': 0,
        'z-index': 1,
      },
    },
  ];
}

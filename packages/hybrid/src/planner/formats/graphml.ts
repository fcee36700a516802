import { XMLParser, XMLValidator } from 'fast-xml-parser';
import type { Collector } from './collector.ts';
import { decodeEntities } from './entities.ts';

/** Attributes under `@name`, text under `#text`, and children by tag, in lower case. */
type XmlElement = Record<string | symbol, unknown>;

const DEEPEST = 100;
const PLACE = XMLParser.getMetaDataSymbol() as unknown as symbol;

const children = (parent: XmlElement, tag: string) => (parent[tag] ?? []) as XmlElement[];
const placeOf = (element: XmlElement) =>
  (element[PLACE] as { startIndex?: number } | undefined)?.startIndex ?? 0;

function textAt(element: XmlElement | undefined, key: string): string | undefined {
  const value = element?.[key];
  return typeof value === 'string' && value !== '' ? decodeEntities(value) : undefined;
}

/** Reads every graph of the file into one network. Edges count as links whichever way they point. */
export function readGraphml(into: Collector): void {
  const root = children(parse(into), 'graphml')[0];
  if (!root) into.refuse(0, 'this is XML, but it has no <graphml> element; export the network as GraphML');

  const keysNamed = (name: string) =>
    children(root, 'key')
      .filter((key) => textAt(key, '@attr.name')?.toLowerCase() === name)
      .map((key) => textAt(key, '@id'));
  const labelKeys = [...new Set([...keysNamed('label'), ...keysNamed('name'), 'label', 'name'])].slice(0, 16);
  function labelOf(element: XmlElement): string | undefined {
    const data = children(element, 'data');
    const plain = labelKeys.map((id) =>
      textAt(
        data.find((item) => textAt(item, '@key') === id),
        '#text',
      ),
    );
    // yEd keeps the label in its drawing: <data><y:ShapeNode><y:NodeLabel>.
    const shapes = data.flatMap((item) => Object.values(item).filter(Array.isArray).flat() as XmlElement[]);
    return plain.find(Boolean) ?? textAt(shapes.flatMap((shape) => children(shape, 'nodelabel'))[0], '#text');
  }

  const graphs = [...children(root, 'graph')];
  if (graphs.length > 1) into.notes.push(`The file's ${graphs.length} graphs were read as one network.`);
  into.name = graphs[0] && labelOf(graphs[0]);
  const edges = graphs.flatMap(edgesWithin);
  const linked = new Set(edges.flatMap((edge) => [textAt(edge, '@source'), textAt(edge, '@target')]));
  for (const graph of graphs) {
    for (const node of children(graph, 'node')) {
      const id = textAt(node, '@id');
      const inner = children(node, 'graph');
      graphs.push(...inner);
      // A node that holds a graph and has no link is a group in a drawing, not a switch.
      if (inner.length === 0 || linked.has(id)) into.addSwitch(placeOf(node), id, labelOf(node));
    }
    for (const hyperedge of children(graph, 'hyperedge')) {
      into.fault(
        placeOf(hyperedge),
        'a hyperedge is not a link; draw the shared segment as a node with edges',
      );
    }
  }
  for (const edge of edges) into.addLink(placeOf(edge), textAt(edge, '@source'), textAt(edge, '@target'));
}

function edgesWithin(graph: XmlElement): XmlElement[] {
  const inner = children(graph, 'node').flatMap((node) => children(node, 'graph'));
  return children(graph, 'edge').concat(inner.flatMap(edgesWithin));
}

function parse(from: Collector): XmlElement {
  // XML allows nothing before its declaration, but a pasted file often starts with a blank line.
  const text = from.text.replace(/^\s*<\?xml\b[^>]*>/, (head) => head.replace(/./g, ' '));
  const verdict = XMLValidator.validate(text);
  if (verdict !== true) {
    const { line, col, msg } = verdict.err;
    const unclosed = msg.startsWith("Invalid '[");
    const above = text.split('\n', line - 1).reduce((sum, each) => sum + each.length + 1, 0);
    if (unclosed)
      from.refuse(text.length, 'the XML ends with elements still open; the file may be cut short');
    from.refuse(
      above + (col || 1) - 1,
      `the XML is malformed (${msg.slice(0, 200)}); mend it or export it again`,
    );
  }
  try {
    return new XMLParser({
      ignoreAttributes: false,
      attributeNamePrefix: '@',
      removeNSPrefix: true,
      parseTagValue: false,
      processEntities: false,
      alwaysCreateTextNode: true,
      captureMetaData: true,
      maxNestedTags: DEEPEST,
      transformTagName: (tag) => tag.toLowerCase(),
      transformAttributeName: (name) => name.toLowerCase(),
      isArray: (_name, _path, _isLeaf, isAttribute) => !isAttribute,
    }).parse(text) as XmlElement;
  } catch (error) {
    from.refuse(
      0,
      `the XML cannot be read (${(error as Error).message}); export it as plain GraphML, at most ${DEEPEST} elements deep`,
    );
  }
}

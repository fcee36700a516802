import { FaultError, excerpt } from '@flowprism/policy';
import type { Location } from '@flowprism/policy';
import { XMLParser, XMLValidator } from 'fast-xml-parser';

export interface XmlElement {
  readonly tag: string;
  readonly attributes: Readonly<Partial<Record<string, string>>>;
  readonly children: readonly XmlElement[];
  readonly at: Location;
}

type ParsedNode = Record<string | symbol, unknown>;

const MAX_NESTING = 32;
const METADATA = XMLParser.getMetaDataSymbol() as unknown as symbol;

/** The top-level elements of a file, without text, comments and declarations. Throws a FaultError. */
export function readXml(file: string, text: string): XmlElement[] {
  // Elements are met in the order of the text, so one pass counts all lines.
  let [line, lineStart] = [1, 0];
  const locate = (offset: number): Location => {
    for (let end; (end = text.indexOf('\n', lineStart)) >= 0 && end < offset; line++) lineStart = end + 1;
    return { file, line, column: offset - lineStart + 1 };
  };
  const refuse = (at: Location, message: string): never => {
    throw new FaultError([{ ...at, message }]);
  };
  const entity = text.indexOf('<!ENTITY');
  if (entity >= 0) refuse(locate(entity), 'entities are not read; write their values out');
  const start = text.search(/\S/);
  const verdict = XMLValidator.validate(text.slice(start));
  if (verdict !== true) {
    const at = { file, line: locate(start).line + verdict.err.line - 1, column: verdict.err.col ?? 1 };
    refuse(at, `bad XML: ${verdict.err.msg.slice(0, 160)}`);
  }
  const elementsOf = (nodes: ParsedNode[]): XmlElement[] =>
    nodes.flatMap((node) => {
      const tag = Object.keys(node).find((key) => key !== ':@')!;
      if (/^[#?]/.test(tag)) return [];
      const at = locate((node[METADATA] as { startIndex: number }).startIndex);
      const attributes = (node[':@'] ?? {}) as XmlElement['attributes'];
      return [{ tag, attributes, at, children: elementsOf(node[tag] as ParsedNode[]) }];
    });
  const parser = new XMLParser({
    preserveOrder: true,
    ignoreAttributes: false,
    attributeNamePrefix: '',
    removeNSPrefix: true,
    captureMetaData: true,
    maxNestedTags: MAX_NESTING,
  });
  let nodes: ParsedNode[];
  try {
    nodes = parser.parse(text) as ParsedNode[];
  } catch (error) {
    return refuse(locate(0), `bad XML: ${excerpt((error as Error).message)}`);
  }
  return elementsOf(nodes);
}

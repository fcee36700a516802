import { isUtf8 } from 'node:buffer';
import { basename, extname } from 'node:path';
import { decodeText, type SourceFile } from '@flowprism/policy';
import type { PlanTopology } from '../topology.ts';
import { Collector } from './collector.ts';
import { readEdgeList } from './edge-list.ts';
import { readGml } from './gml.ts';
import { readGraphml } from './graphml.ts';

const READERS = { graphml: readGraphml, gml: readGml, edges: readEdgeList };
export type GraphFormat = keyof typeof READERS;

const BY_EXTENSION = new Map<string, GraphFormat | 'lab'>([
  ['.graphml', 'graphml'],
  ['.xml', 'graphml'],
  ['.gml', 'gml'],
  ['.yaml', 'lab'],
  ['.yml', 'lab'],
  ['.json', 'lab'],
]);

/** By the contents where they tell, since tools name these files loosely; else by the extension. */
export function detectTopologyFormat({ file, bytes }: SourceFile): GraphFormat | 'lab' {
  // The marks are ASCII, so dropping zero bytes and a byte-order mark reads them in any encoding.
  const head = bytes.toString('latin1', 0, 8192).replace(/\0|^[\xef\xbb\xbf\xfe\xff]+/g, '');
  if (/^\s*<[?!a-z]/i.test(head)) return 'graphml';
  if (/^[ \t]*graph\s*\[/im.test(head)) return 'gml';
  if (/^(?:switches|links):/m.test(head)) return 'lab';
  return BY_EXTENSION.get(extname(file).toLowerCase()) ?? 'edges';
}

/** Throws a FaultError that locates what is wrong. */
export function readTopology(source: SourceFile, format: GraphFormat): PlanTopology {
  const collector: Collector = new Collector(source.file, decodeText(fromLatin1(source, format)));
  if (
    format === 'edges' &&
    /^\s*(?:strict\s+)?(?:di)?graph\b[^\n]{0,200}\s*\{\s*$/im.test(collector.text.slice(0, 4096))
  ) {
    collector.refuse(0, 'this is a Graphviz file; convert it with gv2gml');
  }
  READERS[format](collector);
  collector.name ??= basename(source.file, extname(source.file));
  return collector.finish();
}

/** GML is Latin-1 by its specification, and XML where it says so. Nothing else is guessed. */
function fromLatin1(source: SourceFile, format: GraphFormat): SourceFile {
  const { bytes } = source;
  const declared = /^<\?xml[^>]*encoding=["'](?:iso-8859-1|latin-?1|windows-1252)["']/i;
  const isLatin1 = format === 'gml' || declared.test(bytes.toString('latin1', 0, 200));
  if (!isLatin1 || isUtf8(bytes) || bytes.includes(0)) return source;
  return { ...source, bytes: Buffer.from(new TextDecoder('windows-1252').decode(bytes)) };
}

import fc from 'fast-check';
import t from 'tap';
import { FaultError } from '@flowprism/policy';
import { detectTopologyFormat, readTopology } from '../../src/planner/index.ts';

function read(content, file = 'net.txt') {
  const source = { file, bytes: Buffer.from(content) };
  return readTopology(source, detectTopologyFormat(source));
}
const linksOf = (content) =>
  read(content)
    .links.map((ends) => ends.join('~'))
    .join(' ');

const GRAPHML = `<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="d1" for="node" attr.name="label"/>
  <graph edgedefault="directed">
    <edge source="007" target="1e3"/>
    <node id="007"><data key="d1">Zürich &amp; Z&#252;g</data></node>
    <node id="1e3"><data key="d9"><y:ShapeNode><y:NodeLabel>Core</y:NodeLabel></y:ShapeNode></data></node>
    <node id="group"><graph><node id="__proto__"/><edge source="__proto__" target="007"/></graph></node>
  </graph>
</graphml>
`;
const GML = `Creator "x"
# a comment
graph [
  node [ id 007 label "Zürich &amp; Z&#252;g" graphics [ x -1.5e3 ] ]
  Node [ ID "1e3" label "Core" ]
  node [ id __proto__ ]
  edge [ source 007 target "1e3" label "a [#] b" ]
  edge [ source __proto__ target 007 ]
]
`;

t.test('GraphML and GML keep ids as written, however the file was saved', async (t) => {
  const expected = {
    name: 'net',
    switches: [
      { id: '007', label: 'Zürich & Züg' },
      { id: '1e3', label: 'Core' },
      { id: '__proto__', label: undefined },
    ],
    links: [
      ['007', '1e3'],
      ['__proto__', '007'],
    ],
    notes: [],
  };
  for (const text of [GRAPHML, GML]) {
    const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le');
    const latin1 = Buffer.from(text.replace('UTF-8', 'ISO-8859-1'), 'latin1');
    const saved = [
      text,
      `\ufeff${text}`,
      `\n ${text}`,
      text.replaceAll('\n', '\r\n'),
      utf16,
      Buffer.from(utf16).swap16(),
      latin1,
    ];
    for (const content of saved) t.strictSame(read(content), expected);
  }
});

t.test('edge lists as tools and people write them', async (t) => {
  for (const text of [
    'a b\nb c',
    '  a   b  # uplink\n\n# note\nb\tc\t\n',
    "a b {'weight': 1, 'x': 2}\nb c {}",
    'a b 1.5\nb c 10G',
    'a, b\nb , c, fibre\n,,\n',
    'a -- b\nb->c',
    '"a";"b";1,5\n"b";"c";2,5',
    'Source,Target\na,b\nSource,Target\nb,c',
    'sep=;\nCampus links\n;;\nCable;To;From\n1;b;a\n2;c;b',
    'Switch A\tSwitch B\na\tb\nb\tc',
    'node1 node2\na b\nb c',
  ]) {
    t.equal(linksOf(text), 'a~b b~c', JSON.stringify(text));
  }
  t.equal(linksOf('"New York" "a, ""b"""\nNew York,Boston'), 'New York~a, "b" New York~Boston');
  t.equal(linksOf('switch1 switch2\nswitch3 switch4'), 'switch1~switch2 switch3~switch4');
  t.equal(linksOf('src dst\nsrc a'), 'src~dst src~a');
  t.equal(linksOf('left right\n1 2'), '1~2');
  t.match(read('a b\nA c').notes, [/"a" and "A" differ only in case/]);
});

t.test('a fault is located and says what to do', async (t) => {
  const wide = Array.from({ length: 10_001 }, (_, n) => `0 ${n}`).join('\n');
  for (const [text, message] of [
    ['', /^net.txt:1:1: the file describes no switches/],
    ['source,target\n', /describes no switches/],
    ['source,speed\na,10', /^net.txt:1:1: this header names only one end/],
    ['a b\nc\n', /^net.txt:2:1: a link needs two switches/],
    ['a b\nNew York Boston', /^net.txt:2:1: it is unclear which two/],
    ['a b\n"c d', /^net.txt:2:1: a quote .* never closed/],
    ['graph G {\n a -- b;\n}', /Graphviz/],
    [Buffer.from('a Zürich', 'latin1'), /^net.txt:1:4: .* save it as UTF-8/],
    [wide, /^net.txt:10001:1: the planner takes up to 10000 switches/],
    [GML.replace('target 007', 'target 7'), /^net.txt:8:3: this edge ends at "7"/],
    [GML.replace('id __proto__', 'id 007'), /^net.txt:6:3: two nodes have the id "007"/],
    [GML.replace('id __proto__', 'id'), /^net.txt:6:10: "id" has no value/],
    [GML.slice(0, -2), /^net.txt:3:7: this "\[" is never closed/],
    [`graph [ ${'a [ '.repeat(1e5)}`, /nest more than 100 deep/],
    [GRAPHML.replace(' target="1e3"', ''), /^net.txt:5:5: this edge has no target/],
    [GRAPHML.replace('</node>', '</nod>'), /^net.txt:6:\d+: the XML is malformed/],
    [GRAPHML.slice(0, -22), /cut short/],
    [GRAPHML.replace('<edge', '<hyperedge/><edge'), /^net.txt:5:5: a hyperedge/],
    [`<graphml>${'<a>'.repeat(1e4)}${'</a>'.repeat(1e4)}</graphml>`, /100 elements deep/],
    ['<html/>', /no <graphml> element/],
  ]) {
    t.throws(() => read(text), message);
  }
});

t.test('entities that a file defines are not expanded', async (t) => {
  const text = '<!DOCTYPE g [<!ENTITY big "expanded">]><graphml><graph><node id="&big;"/></graph></graphml>';
  t.equal(read(text).switches[0].id, '&big;');
});

t.test('a damaged file is read or refused with a place, and never crashes the reader', async (t) => {
  const samples = fc.constantFrom(GRAPHML, GML, 'from,to\n"a b",c\nc,d,1\n');
  const property = fc.property(
    samples,
    fc.nat(500),
    fc.nat(20),
    fc.string({ maxLength: 4 }),
    (text, at, cut, put) => {
      try {
        return (
          read(text.slice(0, at % text.length) + put + text.slice((at % text.length) + cut)).switches.length >
          0
        );
      } catch (error) {
        return error instanceof FaultError;
      }
    },
  );
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 2000 }));
});

import assert from 'node:assert/strict';
import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { Match, Port, formatKey, formatMatch } from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import {
  PortSet,
  explain,
  parseDpid,
  parseMatch,
  parsePacket,
  parseRate,
  readSliceFolder,
  readYaml,
} from '../src/index.ts';
import { compile, faultsOf } from './support/files.ts';
import { listing } from './support/small-world.ts';

const ONE = '0000000000000001';
const ALL = 'flowspace:\n  - allow: all\n';
const rules = (...lines) => `flowspace:\n${lines.map((line) => `  - ${line}\n`).join('')}`;
const ownerOf = (policy, packet, dpid = ONE) => policy.on(dpid).classify(parsePacket(packet))?.owner?.name;
const address = (n) => `10.${n >> 16}.${(n >> 8) & 255}.${n & 255}`;

const FULL = `# café
version: 1
name: bob
contact: netlab@example.edu
enabled: yes
controller: [tcp:127.0.0.1:6701, "ssl:[::1]"]
priority: 0x64
topology:
  - switch: 0000000000000010
    ports: [1, 2, 5-8, local]
flowspace:
  - deny: { ip: 10.0.0.99 }
  # between rules
  - allow: { vlan_vid: 100-199 }
    switch: 0x10
    priority: 200
    name: 2024
  - read-only: all
limits:
  flows: 1e3
  messages_per_second: "200"
  bandwidth: { min: 30%, max: 100Mbit, dscp: 46 }
rewrites: anywhere
on_disconnect: purge
`;

t.test('a slice file is read in full, however it was saved', async (t) => {
  const [slice] = compile({ a: FULL }).slices;
  t.match(slice, { name: 'bob', enabled: true, priority: 100, rewrites: 'anywhere', onDisconnect: 'purge' });
  t.strictSame(slice.controllers, [
    { kind: 'tcp', host: '127.0.0.1', port: 6701 },
    { kind: 'ssl', host: '::1', port: 6653 },
  ]);
  t.equal(JSON.stringify(slice.topology), '[{"switch":"0000000000000010","ports":"1-2,5-8,local"}]');
  const bandwidth = { min: { percent: 30 }, max: { bitsPerSecond: 1e8 }, dscp: 46 };
  t.strictSame(slice.limits, { flows: 1000, messagesPerSecond: 200, bandwidth });
  t.match(slice.flowspace[1], {
    switch: '0000000000000010',
    priority: 200,
    name: '2024',
    at: { line: 14, column: 5 },
  });
  t.match(slice.lines, { flowspace: { line: 11 }, flows: { line: 20 }, groups: { line: 19 } });
  const utf16 = Buffer.from(`\ufeff${FULL}`, 'utf16le');
  const saved = [
    `\ufeff${FULL}`,
    FULL.replaceAll('\n', '\r\n'),
    FULL.trimEnd(),
    utf16,
    Buffer.from(utf16).swap16(),
    utf16.subarray(2),
  ];
  for (const a of saved) t.strictSame(compile({ a }).slices[0], slice);
  t.strictSame(compile({ a: JSON.stringify(slice.document) }).slices[0].document, slice.document);
  t.match(faultsOf({ a: Buffer.from(FULL, 'latin1') }), [/^a.yaml:1:6: .*save it as UTF-8/]);
});

t.test('matches get their prerequisites', async (t) => {
  const cases = [
    ['all', 'all'],
    ['tcp, nw_dst=10.0.0.0/8 tp_dst=80', 'tcp,nw_dst=10.0.0.0/8,tp_dst=80'],
    ['{ tcp_dst: 80 }', 'tcp,tp_dst=80 tcp6,tp_dst=80'],
    ['{ tcp_dst: 080, nw_src: 10.0.0.1 }', 'tcp,nw_src=10.0.0.1,tp_dst=80'],
    ['{ nw_src: 10.0.0.1/255.0.255.0 }', 'ip,nw_src=10.0.0.0/255.0.255.0 arp,arp_spa=10.0.0.0/255.0.255.0'],
    ['{ ip: "2001:db8::/32" }', 'ipv6,ipv6_src=2001:db8::/32 ipv6,ipv6_dst=2001:db8::/32'],
    ['{ ip: 10.0.0.2-10.0.0.3, eth_type: ARP }', 'arp,arp_spa=10.0.0.2/31 arp,arp_tpa=10.0.0.2/31'],
    ['{ mac: 00:00:00:00:00:10 }', 'dl_src=00:00:00:00:00:10 dl_dst=00:00:00:00:00:10'],
    ['{ DL_DST: 02-00-00-00-00-AB }', 'dl_dst=02:00:00:00:00:ab'],
    ['{ tp_dst: 53, dl_type: 0x0800 }', 'tcp,tp_dst=53 udp,tp_dst=53'],
    ['sctp,tp_dst=9', 'sctp,tp_dst=9'],
    ['icmp6,icmp_type=135', 'icmp6,icmpv6_type=135'],
    ['arp,nw_proto=1', 'arp,arp_op=1'],
    ['rarp,nw_src=10.0.0.1', 'rarp,arp_spa=10.0.0.1'],
    ['ip,nw_tos=184', 'ip,ip_dscp=46'],
    ['{ ip_proto: 2-3, eth_type: ipv4 }', 'ip,nw_proto=2 ip,nw_proto=3'],
    ['{ vlan_vid: [0, 7, 0x1008, tagged] }', 'vlan_vid=0 dl_vlan=7 dl_vlan=8 vlan_vid=0x1000/0x1000'],
    ['{ dl_vlan: [0, 0xffff, 4-5] }', 'dl_vlan=0 vlan_vid=0 vlan_vid=0x1004/0x1ffe'],
    ['{ vlan_pcp: 3 }', 'vlan_vid=0x1000/0x1000,dl_vlan_pcp=3'],
  ];
  for (const [written, expected] of cases) {
    const { cubes } = compile({ a: rules(`allow: ${written}`) }).slices[0].flowspace[0];
    t.equal(cubes.map(formatMatch).join(' '), expected, written);
    for (const cube of cubes) assert(parseMatch(formatMatch(cube)).cubes[0].equals(cube), formatMatch(cube));
  }
});

t.test('a range matches its values and no others', async () => {
  const port = fc.nat(65535);
  const property = fc.property(port, port, port, (a, b, other) => {
    const [first, last] = [Math.min(a, b), Math.max(a, b)];
    const { cubes } = parseMatch(`udp,udp_dst=${first}-${last}`);
    for (const value of [first - 1, first, other, last, last + 1].map((n) => n & 0xffff)) {
      const key = parsePacket(`udp,udp_dst=${value}`);
      assert.equal(cubes.filter((cube) => cube.matches(key)).length, Number(value >= first && value <= last));
    }
  });
  fc.assert(property, { seed: 1 });
});

t.test('each fault has its place, cause and remedy', async (t) => {
  const cases = [
    [rules('allow: { tcp_prot: 80 }'), '2:14: unknown key tcp_prot; did you mean tcp_port?'],
    [rules('alow: all'), '2:5: unknown key alow; did you mean allow?'],
    [rules('read_only: all'), '2:5: unknown key read_only; did you mean read-only?'],
    [rules('allow: { ip: [10.0.0.1, 10.0.0.256] }'), '2:29: ip: 10.0.0.256 is not an IPv4 address'],
    [rules('allow: { ip: 10.0.0.0/33 }'), '2:18: ip: the prefix /33 is too long'],
    [rules('allow: { tcp_dst: 1e3 }'), '2:23: tcp_dst: 1e3 is not a number'],
    [rules('allow: { tcp_dst: 70000 }'), '2:23: tcp_dst: 70000 is out of range; use 0 to 65535'],
    [rules('allow: { tcp_dst: 90-80 }'), '2:23: tcp_dst: the range 90-80 runs backwards'],
    [rules('allow: { vlan_vid: 5000 }'), '2:24: vlan_vid: 5000 is out of range; use 0 to 4095'],
    [rules('allow: { tcp_dst: 80, udp_dst: 53 }'), '2:27: udp_dst contradicts tcp_dst'],
    [rules('allow: arp,tp_dst=80'), '2:12: tp_dst contradicts arp'],
    [rules('allow: tpc'), '2:12: unknown protocol tpc; did you mean tcp?'],
    [rules('allow: { ip: [] }'), '2:18: ip has no value'],
    [rules('allow: { tcp_port:80 }'), '2:14: unknown key tcp_port:80; '],
    [rules('allow: { ip: ! 10.0.0.1 }'), '2:20: the YAML tag ! means nothing here'],
    [rules('allow: { metadata: 1 }'), '2:14: metadata is not known when a packet enters'],
    [rules('allow: {}'), '2:12: the match is empty'],
    [rules('allow:'), '2:5: the match is empty'],
    [rules('allow: true'), '2:12: this is not a match'],
    [rules('name: x'), '2:5: the rule says nothing'],
    [rules('{ allow: all, deny: all }'), '2:19: the rule has both allow and deny'],
    [rules('{ allow: all, switch: s1 }'), '2:27: s1 is not a datapath id'],
    [rules('allow: { tcp_dst: 80'), '3:1: bad YAML'],
    [rules('allow: { tcp_dst: 1, tcp_dst: 2 }'), '2:26: the key tcp_dst appears twice'],
    [`${ALL}${ALL}`, '3:1: the key flowspace appears twice'],
    [`${ALL}---\n${ALL}`, '3:1: a second YAML document'],
    [`${ALL}priority: high`, '3:11: priority must be a whole number, not high'],
    [`${ALL}controller: 127.0.0.1:6701`, '3:13: 127.0.0.1:6701 is not a controller address'],
    [`${ALL}controller: tcp:host:99999`, "3:13: the controller's port 99999 is out of range"],
    [`${ALL}controller: [hybrid, tcp:a:1]`, '3:14: hybrid cannot share'],
    [`${ALL}name: ../etc`, "3:7: ../etc cannot be a slice's name"],
    [`${ALL}name: "a\\nb"`, "3:7: a\\u{a}b cannot be a slice's name"],
    [`${ALL}version: 2`, '3:10: this release does not read version 2'],
    [`${ALL}topology: [{ switch: 1, ports: [0] }]`, '3:33: port 0 is out of range'],
    [`${ALL}limits: { flows: -1 }`, '3:18: flows must be at least 0'],
    [`${ALL}limits: { bandwidth: { min: 130% } }`, '3:29: 130% is not a bandwidth'],
    [`${ALL}limits: { bandwidth: { min: 2M, max: 1M } }`, '3:29: the minimum bandwidth is above the maximum'],
    [`${ALL}rewrites: insde`, '3:11: unknown value insde; did you mean inside?'],
    [`${ALL}__proto__: {}`, '3:1: the key __proto__ is not allowed'],
    ['flowspace:\n\t- allow: all', '2:1: bad YAML: Tabs'],
    ['Flowspace: []', '1:1: unknown key Flowspace; did you mean flowspace?'],
    ['priority: 1', '1:1: the file lacks the key flowspace'],
    ['flowspace:', '1:1: flowspace is empty'],
    ['# nothing yet', '1:1: the file is empty'],
  ];
  for (const [a, start] of cases)
    t.match(faultsOf({ a }).join('\n'), new RegExp(`^a.yaml:${start.replace(/[^\w ]/g, '\\$&')}.*$`), start);
});

t.test('all faults come at once', async (t) => {
  const lines = faultsOf({
    a: `priorty: 1\n${rules('allow: { ip: x, mac: y }', 'deny: all\n    swich: 1')}controller: z`,
    b: ALL,
    c: rules('deny: { tcp_dst: 22 }', 'allow: { tcp_port: 22-23 }'),
    d: `name: B\nflowspace: []`,
  });
  const places = lines.map((line) => line.split(': ')[0]);
  t.strictSame(places, [
    'a.yaml:1:1',
    'a.yaml:3:18',
    'a.yaml:3:26',
    'a.yaml:5:5',
    'a.yaml:6:13',
    'c.yaml:3:5',
    'd.yaml:1:7',
  ]);
  t.match(
    lines[5],
    /slice c conflicts with slice b \(b.yaml:2:5\): both allow the packet tcp,in_port=1,tp_\w+=2[23]/,
  );
  t.match(lines[6], /duplicate slice name B, also used at b.yaml:1:1/);
});

t.test('minimum bandwidths count only where slices share a port', async (t) => {
  const slice = (vlan, ports, more = '') =>
    `${more}topology: [{ switch: 1, ports: ${ports} }]\nlimits: { bandwidth: { min: 60% } }\n${rules(`allow: { vlan_vid: ${vlan} }`)}`;
  t.equal(
    compile({ a: slice(1, '1-2'), b: slice(2, '3-4'), c: slice(3, '1-4', 'enabled: false\n') }).slices.length,
    3,
  );
  t.match(faultsOf({ a: slice(1, '1-3'), b: slice(2, '3-4') }), [
    /^b.yaml:2:29: .*port 3 on switch 0+1 add up to 120% \(a 60% at a.yaml:2:29/,
  ]);
});

t.test('limits refuse what would not fit', async (t) => {
  const laughs = Array.from({ length: 12 }, (_, i) => `k${i + 1}: &k${i + 1} [${`*k${i}, `.repeat(9)}]`);
  t.match(faultsOf({ a: `k0: &k0 x\n${laughs.join('\n')}` }), [/aliases expand to more than/]);
  t.match(faultsOf({ a: '['.repeat(1e6) }), [/nested more than 32 deep/]);
  t.match(faultsOf({ a: 'a: &a [*a]' }), [/nested more than 32 deep/]);
  t.match(faultsOf({ a: Buffer.alloc(17 << 20, '#') }), [/larger than the limit of 16 MiB/]);
  const wide = '::1-ffff:ffff:ffff:ffff:ffff:ffff:ffff:fffe';
  t.match(faultsOf({ a: rules(`allow: { ipv6_src: "${wide}", ipv6_dst: "${wide}", tcp_port: 1-65534 }`) }), [
    /more than 500000 header patterns/,
  ]);
  const long = Array.from({ length: 70 }, (_, n) => `allow: { tcp_dst: ${n} } # ${'.'.repeat(1000)}`);
  const previous = compile({ a: rules(...long) });
  t.match(faultsOf({ a: rules(...long.with(40, 'allow: { a: 1 }}')) }, { previous }), [
    /^a.yaml:42:20: bad YAML/,
  ]);
  const wideOpen = compile({ a: rules('allow: { in_port: 1-48, vlan_vid: 1-4000 }') });
  t.ok(wideOpen.on(ONE).entries.length < 24, 'ranges are not expanded');
  t.strictSame(
    ['in_port=48,dl_vlan=4000', 'in_port=49,dl_vlan=1', 'dl_vlan=4001'].map((packet) =>
      ownerOf(wideOpen, packet),
    ),
    ['a', undefined, undefined],
  );
});

t.test('thousands of users, denied in one slice and allowed in another, stay linear', async (t) => {
  const users = `{ ip: [${Array.from({ length: 3000 }, (_, n) => address(n * 3)).join(', ')}] }`;
  const policy = compile({
    web: `priority: 1\n${rules(`allow: ${users}`)}`,
    rest: rules(`deny: ${users}`, 'allow: all'),
  });
  t.equal(policy.on(ONE).entries.length, 4 * 3000 + 1);
  t.strictSame(
    [3, 4].map((n) => ownerOf(policy, `ip,nw_dst=${address(n)},nw_src=11.0.0.1`)),
    ['web', 'rest'],
  );
  const rewrite = { set: Match.ALL.with('ipv4_dst', 0x0a000003), unknown: Match.ALL };
  t.type(policy.on(ONE).escape('rest', Match.ALL.with('eth_type', 0x800), rewrite), Int32Array);
  t.equal(policy.on(ONE).escape('web', Match.ALL.with('eth_type', 0x800), rewrite), undefined);
});

t.test('a reload keeps the objects of all that did not change', async (t) => {
  const elsewhere = (port) =>
    `priority: 5\ntopology: [{ switch: 2, ports: ${port} }, { switch: 3, ports: ${port} }]\n${ALL}`;
  const lines = ['allow: { nw_src: 10.0.0.1 }', 'allow: { nw_src: 10.0.0.2 }'];
  const previous = compile({ a: rules(...lines), b: elsewhere(1) });
  t.equal(previous.on('0000000000000002'), previous.on('0000000000000003'));
  t.not(previous.on('0000000000000002'), previous.on(ONE));
  const moved = compile({ a: rules(...lines), b: elsewhere(2) }, { previous });
  t.equal(moved.slice('a'), previous.slice('a'));
  t.equal(moved.on(ONE), previous.on(ONE));
  const grown = compile({ a: rules('allow: tcp', ...lines), b: elsewhere(1) }, { previous });
  t.equal(grown.slice('a').flowspace[2].cubes, previous.slice('a').flowspace[1].cubes);
  t.equal(grown.slice('a').flowspace[2].at.line, 4);
});

t.test('a long list reads as it does through the YAML parser, and keeps its cubes', async (t) => {
  const users = Array.from({ length: 100 }, (_, n) => (n % 7 ? address(n) : `"${address(n)}"`));
  const styles = [
    (list) =>
      rules(
        `allow:\n      ip:\n${list.map((user, n) => `        - ${user}${n % 9 ? '' : ' # note'}\n`).join('')}    name: x`,
        'deny: all',
      ),
    (list) => rules(`allow: { tcp_port: 80, ip: [${list.join(', ')}] }`, 'deny: all'),
  ];
  for (const style of styles) {
    const previous = compile({ a: style(users) });
    const text = style(users.toSpliced(50, 0, '10.9.9.9'));
    // An anchor sends the whole file through the parser.
    const [edited, plain] = [compile({ a: text }, { previous }), compile({ a: `${text}priority: &p 0` })];
    t.strictSame(listing(edited.on(ONE)), listing(plain.on(ONE)));
    t.strictSame(edited.slices[0].document.flowspace, plain.slices[0].document.flowspace);
    t.equal(edited.slices[0].flowspace[0].cubes.at(-1), previous.slices[0].flowspace[0].cubes.at(-1));
    const wrong = style(users.with(60, '10.0.0.x'));
    t.strictSame(faultsOf({ a: wrong }, { previous }), faultsOf({ a: `${wrong}priority: &p 0` }));
  }
  t.equal(compile({ a: rules(`allow: tcp # not [${users.join(', ')}]`) }).on(ONE).entries.length, 1);
});

t.test('anchors, merges and sections', async (t) => {
  const merged = compile({
    a: rules('deny: &web { tcp_dst: 80, vlan_vid: 1 }', 'allow: { <<: *web, vlan_vid: 1-2 }'),
  });
  t.strictSame(
    [1, 2].map((vlan) => ownerOf(merged, `tcp,tp_dst=80,dl_vlan=${vlan}`)),
    [undefined, 'a'],
  );
  const check = (value, { fault }) => value.forEach((id, i) => parseDpid(id) || fault([i], 'no such switch'));
  const sections = [{ key: 'via', schema: { type: 'array' }, check }];
  t.strictSame(compile({ a: `${ALL}via: [0x10, 010]` }, { sections }).slices[0].document.via, [
    '0x10',
    '010',
  ]);
  t.strictSame(faultsOf({ a: `${ALL}via: [1, x]` }, { sections }), ['a.yaml:3:10: no such switch']);
  t.match(faultsOf({ a: `${ALL}via: []` }), [/unknown key via/]);
  const schema = { properties: { x: { anyOf: [{ type: 'string' }, { type: 'array' }] } } };
  t.throws(
    () => readYaml({ file: 'f', bytes: Buffer.from('x: {}') }, schema),
    /^f:1:4: x must be text or a list, not a mapping$/,
  );
});

t.test("a folder's slices exclude what editors leave, and include links", async (t) => {
  const names = [
    'a.yaml',
    'B.YML',
    '.a.yaml.swp',
    '.#a.yaml',
    '#a.yaml#',
    'a.yaml~',
    'a.yaml.bak',
    'notes.md',
    'target',
  ];
  const dir = t.testdir(Object.fromEntries(names.map((name) => [name, ALL])));
  symlinkSync('target', join(dir, 'c.yaml'));
  t.strictSame(
    readSliceFolder(dir).map(({ file }) => basename(file)),
    ['B.YML', 'a.yaml', 'c.yaml'],
  );
  symlinkSync('missing', join(dir, 'd.yaml'));
  mkdirSync(join(dir, 'e.yaml'));
  t.throws(
    () => readSliceFolder(dir),
    /d.yaml:1:1: .*link to nothing.*\n.*e.yaml:1:1: this is not a regular file/,
  );
  t.throws(() => readSliceFolder(join(dir, 'none')), /cannot read the slice folder: it does not exist/);
});

t.test('explain gives every slice its reason', async (t) => {
  const policy = compile({
    denier: rules('deny: tcp', 'allow: udp'),
    far: `topology: [{ switch: 2 }]\n${rules('read-only: all')}`,
    low: `priority: -1\n${ALL}`,
    off: `enabled: false\n${ALL}`,
    other: rules('allow: arp'),
    reader: rules('read-only: ip'),
    web: rules('allow: tcp'),
  });
  const result = explain(policy, ONE, parsePacket('tcp'));
  t.match(result, { owner: 'web', readers: ['reader'], rule: { file: 'web.yaml', line: 2 } });
  t.equal(
    result.slices.map(({ verdict }) => verdict).join(),
    'denied,outside-topology,outranked,disabled,no-match,reader,owner',
  );
});

t.test('packets, datapath ids and rates', async (t) => {
  t.equal(formatKey(parsePacket('nw_src=10.0.0.5,tp_dst=80')), 'tcp,in_port=1,nw_src=10.0.0.5,tp_dst=80');
  t.equal(parsePacket('in_port=local')[0] >>> 0, Port.LOCAL);
  for (const text of ['nw_src=10.0.0.0/8', 'in_port=1-2', 'tcp,tp_dst=1-3'])
    t.throws(() => parsePacket(text), /several values/);
  t.throws(() => parsePacket('ip=10.0.0.1'), /source or destination/);
  const ranges =
    'tcp,nw_src=0.0.0.1-255.255.255.254,nw_dst=0.0.0.1-255.255.255.254,tp_src=1-65534,tp_dst=1-65534';
  t.throws(() => parsePacket(ranges), /^nw_src stands for several values/, 'before they are multiplied');
  t.throws(() => parseMatch(ranges, 8192), /^this expands to more than 8192 header patterns[^\n]*$/);
  const again = `tcp,nw_src=0.0.0.1-255.255.255.254,tp_src=1-65534${',tp_dst=1'.repeat(9)}`;
  t.equal(parseMatch(again).cubes.length, 62 * 30);
  t.throws(() => parseMatch(again, 8192), /more than 8192/, 'a limit counts the work of all fields');
  for (const text of ['16', '016', '0X10', '0000000000000010', '00:00:00:00:00:00:00:10'])
    t.equal(parseDpid(text), '0000000000000010');
  t.equal(parseDpid('18446744073709551615'), 'ffffffffffffffff');
  for (const text of ['', '-1', 'a', '1e3', '1.0', '18446744073709551616', '0:1'])
    t.equal(parseDpid(text), undefined, text);
  t.strictSame(['1.5 Gbps', '64k', '12.5%'].map(parseRate), [
    { bitsPerSecond: 1.5e9 },
    { bitsPerSecond: 64e3 },
    { percent: 12.5 },
  ]);
  for (const text of ['10MB', '0', '101%', '1,5M']) t.equal(parseRate(text), undefined, text);
});

t.test('port sets behave as sets', async () => {
  const ports = fc.uniqueArray(fc.oneof(fc.nat(12), fc.constant(Port.LOCAL)));
  const sorted = (list) => [...new Set(list)].sort((a, b) => a - b);
  const property = fc.property(ports, ports, (a, b) => {
    const [x, y] = [PortSet.of(a), PortSet.of(b)];
    const both = a.filter((port) => b.includes(port));
    assert.deepEqual([...x.intersect(y)], sorted(both));
    assert.deepEqual([...x.union(y)], sorted([...a, ...b]));
    assert.deepEqual([...x.subtract(y)], sorted(a.filter((port) => !b.includes(port))));
    assert.deepEqual(
      [x.size, x.overlaps(y), x.covers(y)],
      [a.length, both.length > 0, both.length === b.length],
    );
    for (const port of b) assert.equal(x.has(port | 0), a.includes(port));
    assert(PortSet.ALL.subtract(x).union(x).isAll);
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

t.test("the reference's examples are valid", async (t) => {
  const page = readFileSync(new URL('../../../docs/slices.md', import.meta.url), 'utf8');
  const examples = [...page.matchAll(/```yaml\n(.*?)```/gs)].map(([, text]) => text);
  t.ok(examples.length > 1);
  for (const a of examples) t.equal(compile({ a }).slices.length, 1);
});

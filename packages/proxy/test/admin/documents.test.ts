import { Match } from '@flowprism/openflow';
import { compilePolicy, handovers, losesSome, parseController, parsePacket } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { stringify } from 'yaml';
import { isAllowed } from '../../src/admin/access/addresses.ts';
import { dataOf, rewrite, same } from '../../src/admin/documents/rewrite.ts';
import { splice } from '../../src/admin/documents/splice.ts';

const FILE = `# About the file
contact: "x" # quoted
topology:
  - switch: 0000000000000010 # sixteen
    ports: [1, 5-8]

  # the core
  - { switch: 0x2 }
flowspace:
  - allow: { vlan_vid: 010 }
`;

t.test('an edit leaves the rest as it was typed', async (t) => {
  const edited = (change) => {
    const data = dataOf(FILE);
    change(data);
    return rewrite(FILE, data);
  };
  t.equal(
    edited((data) => data.topology[0].ports.push(9)),
    FILE.replace('5-8]', '5-8, 9]'),
  );
  t.equal(
    edited((data) => (data.enabled = false)),
    `${FILE}enabled: false\n`,
  );
  t.match(
    edited((data) => delete data.contact),
    /^# About the file\ntopology/,
  );
  t.match(
    edited((data) => data.topology.reverse()),
    /# the core\n {2}- \{ switch: 0x2 \}\n {2}- switch: 0000000000000010 # sixteen/,
  );
  t.match(
    edited((data) => (data.topology[0].switch = '0x3')),
    /switch: "?0x3"? # sixteen/,
  );
});

t.test('an edit of a shared value changes that place alone', async (t) => {
  const text = '# kept\na: &ports [1, 2]\nb: *ports\n';
  for (const data of [{ a: [1], b: [1, 2] }, { b: [1, 2] }, { a: [1, 2], b: [3] }]) {
    t.same(dataOf(rewrite(text, data)), data);
    t.match(rewrite(text, data), /# kept/);
  }
});

t.test('any data reads back from any file that it was merged into', async (t) => {
  const scalar = fc.oneof(
    fc.nat(),
    fc.boolean(),
    fc.constantFrom(null, '', 'null', '0x10', 'a: b', '# c', '- d', 'e\n f\n', '*g', '[h', 'i, j', ' k'),
    fc.string(),
  );
  const key = fc.constantFrom('a', 'b', 'c', 'd e');
  const { value } = fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 3 },
      scalar,
      fc.array(tie('value'), { maxLength: 4 }),
      fc.dictionary(key, tie('value')),
    ),
  }));
  const mapping = fc.dictionary(key, value, { minKeys: 1 });
  const property = fc.property(mapping, mapping, fc.constantFrom('block', 'flow'), (before, after, style) =>
    same(dataOf(rewrite(stringify(before, { collectionStyle: style }), after)), after),
  );
  t.doesNotThrow(() => fc.assert(property, { seed: 6, numRuns: 400 }));
});

t.test('splicing gives what a whole rewrite does', async (t) => {
  const numbers = fc.uniqueArray(fc.nat(30), { minLength: 1, maxLength: 8 });
  const property = fc.property(
    numbers,
    fc.nat(8),
    fc.nat(2),
    fc.array(fc.integer({ min: 40, max: 50 }), { maxLength: 2 }),
    fc.constantFrom('', '  ', '    '),
    (ports, at, cut, added, indent) => {
      const lines = ports.map(
        (port) =>
          `${port % 3 ? '' : `${indent}# about ${port}\n`}${indent}- allow: { tcp_dst: ${port} } # rule ${port}\n`,
      );
      const text = `# top\npriority: 1\nflowspace:\n${lines.join('')}enabled: true # last\n`;
      const { flowspace } = dataOf(text);
      const rules = flowspace.toSpliced(at, cut, ...added.map((port) => ({ allow: { udp_dst: port } })));
      const data = { priority: 2, flowspace: rules, enabled: true };
      return rules.length === 0 || splice(text, flowspace, data) === rewrite(text, data);
    },
  );
  t.doesNotThrow(() => fc.assert(property, { seed: 6, numRuns: 200 }));
});

t.test('a dry run finds exactly the changes of owner', async (t) => {
  const rule = fc.record({
    action: fc.constantFrom('allow', 'allow', 'deny'),
    port: fc.option(fc.integer({ min: 1, max: 2 })),
    bits: fc.nat(3),
    mask: fc.nat(3),
  });
  const files = fc.tuple(
    fc.array(fc.array(rule, { maxLength: 3 }), { minLength: 3, maxLength: 3 }),
    fc.shuffledSubarray([1, 2, 3], { minLength: 3 }),
  );
  const compile = ([slices, priorities]) =>
    compilePolicy(
      slices.map((rules, index) => {
        const flowspace = rules.map(({ action, port, bits, mask }) => ({
          [action]: {
            eth_src: `00:00:00:00:00:0${bits & mask}/00:00:00:00:00:0${mask}`,
            ...(port && { in_port: port }),
          },
        }));
        return {
          file: `s${index}.yaml`,
          bytes: Buffer.from(stringify({ priority: priorities[index], flowspace })),
        };
      }),
    );
  const packets = [1, 2, 3].flatMap((port) =>
    [0, 1, 2, 3].map((mac) => parsePacket(`in_port=${port},dl_src=00:00:00:00:00:0${mac}`)),
  );
  const property = fc.property(files, files, fc.boolean(), (first, second, reorder) => {
    const policies = [first, reorder ? [first[0], second[1]] : second].map(compile);
    const [before, after] = policies.map((policy) => policy.on('0000000000000001'));
    const move = (key) => [before, after].map((ownership) => ownership.classify(key)?.owner?.name ?? null);
    const expected = packets.map(move).filter(([from, to]) => from !== to);
    const found = handovers(policies[0], policies[1]).handovers;
    const names = (moves) => [...new Set(moves.map(String))].sort().join(' ');
    return (
      names(found.map(({ from, to }) => [from, to])) === names(expected) &&
      found.every(({ from, to, example }) => String(move(parsePacket(example))) === String([from, to])) &&
      losesSome(before, after, 's0', Match.ALL) === expected.some(([from]) => from === 's0')
    );
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 6, numRuns: 200 }));
});

t.test("where an owner's controller may be", async (t) => {
  const allowances = ['10.1.0.0/16', '[2001:db8::/32]:6653', 'Lab.example.edu:7000-7001'];
  const allowed = (address: string) => isAllowed(parseController(address), allowances);
  for (const address of ['tcp:10.1.2.3:1', 'ssl:[2001:db8::1]', 'tcp:lab.EXAMPLE.edu:7001'])
    t.ok(allowed(address), address);
  for (const address of [
    'tcp:10.2.0.1',
    'tcp:[2001:db8::1]:80',
    'tcp:[::ffff:10.1.2.3]',
    'tcp:lab.example.edu',
    'tcp:10.1.2.3.example.com',
    'hybrid',
  ])
    t.notOk(allowed(address), address);
});

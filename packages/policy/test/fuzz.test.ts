/** FLOWPRISM_FUZZ_RUNS and FLOWPRISM_FUZZ_SEED make a longer or another run. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import { FaultError } from '../src/index.ts';
import { compile, sources } from './support/files.ts';
import { listing, tryCompile } from './support/small-world.ts';

const RUNS = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 2000);
const SEED = Number(process.env.FLOWPRISM_FUZZ_SEED ?? 1);
const DPID = '0000000000000001';

const SEEDS = [
  `name: a\ncontroller: tcp:127.0.0.1:6701\ntopology:\n  - switch: 0x1\n    ports: [1, 5-8]\nflowspace:\n  - deny: { ip: 10.0.0.99 }\n  - allow: { tcp_port: 80, ip: [10.0.0.5, 10.0.1.0/24] }\nlimits:\n  bandwidth: { min: 30%, max: 1Mbit }\n`,
  `flowspace:\n- allow: "tcp,nw_dst=10.0.0.0/8,tp_dst=80"\n  priority: 2\n# note\n- read-only: all\n- allow:\n    vlan_vid: 100-103\n    mac: 02:00:00:00:00:01\n  switch: 1\nenabled: true\n`,
  `flowspace:\n  - deny: &x { ipv6_src: "fe80::/10" }\n  - allow: { <<: *x, udp_dst: 53 }\n    name: |\n      text\n`,
  `{"flowspace": [{"allow": {"in_port": [1, "local"], "dl_type": "arp"}}], "controller": ["ssl:h:1"]}`,
  `flowspace:\n  - allow:\n      dl_vlan:\n${Array.from({ length: 36 }, (_, n) => `        - ${n}\n`).join('')}  - allow: { ip_proto: [${Array.from({ length: 36 }, (_, n) => `0x0${n}`).join(', ')}], dl_type: ip }\n`,
];
const TOKENS = [
  ...'-:,[]{}"\'#&*!|>?%/=\t\n\r \0\ufeff\u2028',
  ...[
    '\n  - ',
    '\n- ',
    ': ',
    '\n    ',
    '---\n',
    '*x',
    '<<',
    'all',
    'null',
    'flowspace:',
    'allow: ',
    'deny: ',
    'constructor',
  ],
  ...[
    '0',
    '-1',
    '0x',
    '1e999',
    '65536',
    '18446744073709551616',
    '!!binary ',
    '!!set ',
    '!!omap ',
    '[]',
    '{}',
  ],
];
/** Owns this VLAN above any priority that a file can give. */
const NEIGHBOUR = 'priority: 2147483647\nflowspace:\n  - allow: { vlan_vid: 4000 }\n';

const place = fc.noBias(fc.nat(1 << 20));
const mutation = fc.record({
  at: place,
  cut: fc.constantFrom(0, 0, 0, 1, 1, 2, 5, 20),
  insert: fc.oneof(
    fc.constant(''),
    fc.noBias(fc.constantFrom(...TOKENS)),
    fc.uint8Array({ maxLength: 1 }),
    place,
  ),
});

/** A number to insert stands for a stretch of the file itself. */
function mutate(bytes, { at, cut, insert }) {
  const start = at % (bytes.length + 1);
  const from = typeof insert === 'number' && insert % (bytes.length + 1);
  const added = from === false ? Buffer.from(insert) : bytes.subarray(from, from + (insert % 31));
  return Buffer.concat([bytes.subarray(0, start), added, bytes.subarray(start + cut)]);
}

t.setTimeout(0);
// Most of the time would go on the stacks of errors that are expected.
Error.stackTraceLimit = 1;

t.test(
  'a mutated file is read or refused, the same in pieces as whole, and harms no other slice',
  async (t) => {
    const starts = SEEDS.map((a) => compile({ a, neighbour: NEIGHBOUR }));
    let [tried, accepted] = [0, 0];
    const mutations = fc.array(mutation, { minLength: 1, maxLength: 3 });
    const property = fc.property(fc.noBias(fc.nat(SEEDS.length - 1)), mutations, (seed, edits) => {
      if (++tried % 20_000 === 0) console.error(`${tried} tried`);
      const a = edits.reduce(mutate, Buffer.from(SEEDS[seed]));
      const result = tryCompile(sources({ a, neighbour: NEIGHBOUR }), { previous: starts[seed] });
      if (result instanceof FaultError) {
        for (const line of result.message.split('\n')) assert.match(line, /^\w+\.yaml:[1-9]\d*:[1-9]\d*: \S/);
        return;
      }
      accepted++;
      assert.equal(result.on(DPID).entries[0].owner, starts[seed].slice('neighbour'));
      // Quoting the key keeps the file from being cut into pieces.
      const quoted = a.toString().replace(/^flowspace:(?=\s)/m, '"flowspace":');
      const whole = compile({ a: quoted, neighbour: NEIGHBOUR });
      const rulesOf = (policy) => policy.slices.map((slice) => slice.document.flowspace);
      assert.deepEqual(rulesOf(result), rulesOf(whole));
      assert.deepEqual(listing(result.on(DPID)), listing(whole.on(DPID)));
    });

    fc.assert(property, { numRuns: RUNS, seed: SEED });
    t.ok(accepted > RUNS / 50 && accepted < RUNS, `${accepted} of ${RUNS} were accepted`);
  },
);

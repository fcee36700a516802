import assert from 'node:assert/strict';
import { fitsMatch13, formatMatch, hasPrerequisites, Match, Port } from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import {
  FaultError,
  Policy,
  PortSet,
  compilePolicy,
  explain,
  heldParts,
  packPolicy,
  parsePacket,
  unpackPolicy,
} from '../src/index.ts';
import { allSteps } from '../src/steps.ts';
import { compile } from './support/files.ts';
import * as world from './support/small-world.ts';

const { DPIDS, PACKETS, PORTS, VLANS, claims, filesOf, firstRule, keyOf, listing, runs, tryCompile } = world;
const policies = world.slices
  .map((specs) => tryCompile(filesOf(specs)))
  .filter((it) => !(it instanceof FaultError));
const dpids = fc.constantFrom(...DPIDS);

const portsOf = (match) => (match.has('in_port') ? PortSet.of([match.exact('in_port')]) : PortSet.ALL);
const meets = (entry, cube, ports) => entry.cube.overlaps(cube) && entry.ports.overlaps(ports);
const holds = (entry, cube, ports) => entry.cube.covers(cube) && entry.ports.covers(ports);
const indexes = (entries) => entries.map((entry) => entry.index);

function checkQueries(ownership, match) {
  const met = ownership.entries.filter((entry) => meets(entry, match, portsOf(match)));
  const last = met.findIndex((entry) => holds(entry, match, portsOf(match)));
  const expected = indexes(last < 0 ? met : met.slice(0, last + 1));
  assert.deepEqual(indexes(ownership.overlapping(match)), expected);
  if (expected.length > 0)
    assert.equal(ownership.overlappingInto(match, new Int32Array(expected.length - 1)), -1);
  const into = new Int32Array(expected.length);
  assert.equal(ownership.overlappingInto(match, into), expected.length);
  assert.deepEqual([...into], expected);
  assert.equal(
    ownership.isUnowned(match),
    expected.every((index) => !ownership.ownerAt(index)),
  );
  assert.equal(ownership.covering(match), met[last]);
  assert.equal(ownership.enclosing(match)?.index, last === 0 ? met[0].index : undefined);
  for (const { slice } of ownership.shares.values()) {
    const index = last === 0 && met[0].owner === slice ? met[0].index : -1;
    assert.equal(ownership.enclosingOwned(slice, match), index);
  }
}

/** The levels as they are defined, by trying every pair. */
function checkLevels(ownership) {
  const { entries } = ownership;
  const [levels, guarded] = [new Int32Array(entries.length), new Uint8Array(entries.length)];
  for (const { index, cube, ports, owner } of entries.toReversed()) {
    for (const lower of entries.slice(index + 1).filter((other) => meets(other, cube, ports))) {
      levels[index] = Math.max(levels[index], levels[lower.index] + Number(lower.owner !== owner));
      if (lower.owner !== owner) guarded[index] = 1;
    }
  }
  assert.deepEqual(ownership.levels(), { levels, guarded, depth: Math.max(0, ...levels) + 1 });
}

/** As another thread receives it. */
const sent = (policy, previous = Policy.EMPTY) =>
  allSteps(unpackPolicy(structuredClone(packPolicy(policy, heldParts(previous))), previous));

t.test('owners, readers and conflicts are as defined, for every packet', async () => {
  const property = fc.property(world.slices, (specs) => {
    const files = filesOf(specs);
    const all = files.map((file) => compilePolicy([file]).slices[0]);
    const tied = (dpid, key) =>
      claims(all, dpid, key).some((claim, i, list) => claim.rule.priority === list[i + 1]?.rule.priority);
    const policy = tryCompile(files);
    assert.equal(
      policy instanceof FaultError,
      DPIDS.some((dpid) => PACKETS.some((key) => tied(dpid, key))),
    );
    if (policy instanceof FaultError) {
      for (const { message } of policy.faults) {
        const [, packet, dpid = 'f'.repeat(16)] = /the packet (\S+)(?: on switch (\w+))?/.exec(message);
        assert(tied(dpid, parsePacket(packet)), message);
      }
      return;
    }
    for (const dpid of DPIDS) {
      const ownership = policy.on(dpid);
      for (const key of PACKETS) {
        const entry = ownership.classify(key);
        assert.equal(ownership.ownerOf(key), entry?.owner);
        assert.equal(entry?.owner?.name, claims(all, dpid, key)[0]?.name);
        assert.equal(
          entry,
          ownership.entries.find(({ cube, ports }) => cube.matches(key) && ports.has(key[0])),
        );
        const readers = policy.slices.filter((slice) => firstRule(slice, dpid, key)?.action === 'read-only');
        assert.deepEqual(
          ownership.readers(key).map(({ name }) => name),
          readers.map(({ name }) => name),
        );
      }
    }
  });
  fc.assert(property, runs(200));
});

t.test('the list has no useless entry, and its queries agree with a scan', async () => {
  const property = fc.property(policies, dpids, fc.array(world.match), (policy, dpid, matches) => {
    const ownership = policy.on(dpid);
    for (const entry of ownership.entries) {
      const { index, cube, ports } = entry;
      assert(!ownership.entries.slice(0, index).some((other) => holds(other, cube, ports)));
      const beneath = ownership.entries.slice(index + 1).filter((other) => meets(other, cube, ports));
      for (const whose of ['own', 'others']) {
        const visited = [];
        ownership.beneath(entry, whose, (lower) => visited.push(lower) < 0);
        const expected = beneath.filter(({ owner }) => (owner === entry.owner) === (whose === 'own'));
        assert.deepEqual(indexes(visited.sort((a, b) => a.index - b.index)), indexes(expected));
      }
      assert(entry.owner || beneath.some((other) => other.owner));
      assert.equal(cube.forget(ownership.examined).span, 0);
    }
    for (const match of matches) checkQueries(ownership, match);
    checkLevels(ownership);
  });
  fc.assert(property, runs(150));
});

t.test('a shadow makes no cube that a switch would have to spell out, or would refuse', async () => {
  const match = fc.constantFrom(
    ...['udp_src: [22, 443]', 'tcp_port: 80', 'ip: 10.0.0.5', 'ip_proto: [6, 17]', 'eth_type: [arp, ipv4]'],
    ...['dl_vlan: [11, 20]', 'dl_vlan: [5, 6], vlan_pcp: 3', 'mac: 02:00:00:00:00:02', 'in_port: 1'],
  );
  const rule = fc
    .tuple(fc.constantFrom('allow', 'deny'), match)
    .map(([verb, text]) => `{ ${verb}: { ${text} } }`);
  const flowspace = fc.array(rule, { maxLength: 4 });
  const property = fc.property(flowspace, flowspace, (a, b) => {
    const policy = compile({ a: `priority: 1\nflowspace: [${a}]`, b: `flowspace: [${b}]` });
    for (const { cube } of policy.on(DPIDS[0]).entries) {
      assert(
        fitsMatch13(cube) && cube.fields().every((field) => hasPrerequisites(cube, field)),
        formatMatch(cube),
      );
    }
  });
  fc.assert(property, runs(150));
});

t.test('questions about a match agree with trying every packet', async () => {
  const rewrites = fc.record({
    set: world.match.map((match) => match.without('in_port')),
    unknown: fc.constantFrom(Match.ALL, Match.ALL.with('eth_dst', 0, 1)),
  });
  const outPorts = fc.constantFrom(Port.IN_PORT, ...PORTS);
  const onPort = (key, port) => (port === Port.IN_PORT ? key : key.with(0, port));
  const property = fc.property(
    policies,
    dpids,
    world.match,
    rewrites,
    outPorts,
    (policy, dpid, match, rewrite, out) => {
      const ownership = policy.on(dpid);
      const results = (key) =>
        [0, 1].map((bit) => {
          const unknown = rewrite.unknown.span ? Match.ALL.with('eth_dst', bit, 1) : Match.ALL;
          return keyOf(Match.ofKey(key).overlay(unknown).overlay(rewrite.set));
        });
      for (const slice of policy.slices) {
        const { name } = slice;
        const owns = (key) => claims(policy.slices, dpid, key)[0]?.name === name;
        const owned = PACKETS.filter((key) => match.matches(key) && owns(key));
        assert.equal(ownership.ownsSome(name, match), owned.length > 0);
        for (const reader of policy.slices) {
          const watched = owned.every((key) => firstRule(reader, dpid, key)?.action === 'read-only');
          assert.equal(ownership.mayWatch(reader.name, name, match), watched);
        }
        const escapes = (key) => results(key).some((after) => !owns(after) && !owns(onPort(after, out)));
        const example = ownership.escape(name, match, rewrite, out);
        assert.equal(example !== undefined, owned.some(escapes));
        if (example) assert(match.matches(example) && owns(example) && escapes(example));

        const allowing = { ...slice, flowspace: slice.flowspace.filter((rule) => rule.action === 'allow') };
        const given = new Set(
          PACKETS.filter((key) => firstRule(allowing, dpid, key)).map((key) => `${key[0]} ${key[4]}`),
        );
        const leaves = (key) =>
          results(key).every((after) => given.has(`${onPort(after, out)[0]} ${after[4]}`));
        assert.equal(ownership.mayLeave(name, match, rewrite, out), owned.every(leaves));
        const share = ownership.shares.get(name);
        const vlanSets = PORTS.filter((port) => share?.ports.has(port)).map((port) =>
          VLANS.filter((vlan) => given.has(`${port} ${vlan}`)).join(),
        );
        assert.equal(share?.vlansDiffer ?? false, new Set(vlanSets).size > 1);
      }
    },
  );
  fc.assert(property, runs(200));
});

t.test('a policy reached by edits equals one loaded afresh, and the one before is unharmed', async () => {
  const edit = fc.tuple(fc.nat(), fc.nat(), fc.nat(1), fc.array(world.rule, { maxLength: 1 }));
  const outcome = (it) => (it instanceof FaultError ? it.message : DPIDS.map((dpid) => listing(it.on(dpid))));
  const lookUps = (policy) => PACKETS.map((key) => policy.on(DPIDS[0]).classify(key)?.index);
  const property = fc.property(world.slices, fc.array(edit, { minLength: 6 }), (start, edits) => {
    const specs = structuredClone(start);
    let previous;
    for (const [which, where, remove, added] of edits) {
      const { flowspace } = specs[which % specs.length];
      flowspace.splice(where % (flowspace.length + 1), remove, ...added);
      const before = previous && lookUps(previous);
      const [edited, fresh] = [tryCompile(filesOf(specs), { previous }), tryCompile(filesOf(specs))];
      assert.deepEqual(outcome(edited), outcome(fresh));
      assert.deepEqual(previous && lookUps(previous), before);
      if (edited instanceof FaultError) continue;
      assert.deepEqual(lookUps(edited), lookUps(fresh));
      previous = edited;
    }
  });
  fc.assert(property, runs(80));
});

t.test('a policy that was packed says the same, and shares what the receiver had', async () => {
  const plain = ({ action, cubes, ports, switch: only, priority, name, at, written }) => {
    return [action, cubes.map((cube) => cube.id()), `${ports}`, only, priority, name, at, written];
  };
  const asJson = (value) => JSON.parse(JSON.stringify(value));
  const said = (policy) => ({
    sources: policy.sources,
    slices: policy.slices.map((slice) => asJson({ ...slice, flowspace: slice.flowspace.map(plain) })),
    switches: DPIDS.map((dpid) => {
      const ownership = policy.on(dpid);
      const shares = [...ownership.shares.values()].map((share) => ({ ...share, slice: share.slice.name }));
      const verdicts = PACKETS.filter((_, i) => i % 7 === 0).map((key) => explain(policy, dpid, key));
      return [listing(ownership), ownership.levels(), asJson(shares), verdicts];
    }),
  });
  const property = fc.property(world.slices, world.rule, (specs, added) => {
    const before = tryCompile(filesOf(specs));
    const edited = specs.with(0, {
      ...specs[0],
      flowspace: [{ ...added, name: 'é' }, ...specs[0].flowspace],
    });
    const after = tryCompile(filesOf(edited));
    fc.pre(!(before instanceof FaultError || after instanceof FaultError));
    const first = sent(before);
    const second = sent(after, first);
    assert.deepEqual(said(first), said(before));
    assert.deepEqual(said(second), said(after));
    assert.equal(second.slice('s1'), first.slice('s1'));
    assert.equal(sent(before, first).on(DPIDS[0]), first.on(DPIDS[0]));
    const [old, next] = [first.on(DPIDS[0]), second.on(DPIDS[0])];
    for (const { index, cube, ports, owner } of next.entries) {
      assert.equal(owner, owner && second.slice(owner.name));
      const twin = old.entries.findIndex((entry) => entry.cube.equals(cube) && entry.ports.equals(ports));
      assert.equal(next.indexIn(old, index, index), twin);
    }
  });
  fc.assert(property, runs(60));
});

t.test('hosts that are denied in both directions, over two slices', async (t) => {
  const host = (n) => `10.0.${n >> 8}.${n & 255}`;
  const specsOf = (verbs) => [
    { priority: 2, flowspace: verbs.map((verb, n) => ({ [verb]: { ip: host(n) } })) },
    { priority: 1, flowspace: [{ deny: { ip: host(3) } }, { allow: { tcp_dst: 80 } }] },
    { flowspace: [{ deny: { tcp_dst: 22 } }, { allow: 'all' }] },
  ];
  const verb = fc.constantFrom('deny', 'allow');
  const lists = fc.array(fc.tuple(verb, fc.constantFrom(1, 2, 12)), { minLength: 4, maxLength: 8 });
  const property = fc.property(lists, (groups) => {
    const verbs = groups.flatMap(([word, count]) => Array(count).fill(word));
    const policy = compilePolicy(filesOf(specsOf(verbs)));
    const ownership = policy.on(DPIDS[0]);
    for (let pair = 0; pair < 300; pair++) {
      const [src, dst] = [pair % (verbs.length + 1), (pair * 7 + (pair >> 3)) % (verbs.length + 2)];
      const key = parsePacket(
        `tcp,nw_src=${host(src)},nw_dst=${host(dst)},tp_dst=${[22, 80, 443][pair % 3]}`,
      );
      assert.equal(ownership.ownerOf(key)?.name, claims(policy.slices, DPIDS[0], key)[0]?.name);
    }
    checkLevels(ownership);
  });
  fc.assert(property, runs(15));

  // With work that grew as the square of the rules, these would pass the work limit.
  const verbs = Array.from({ length: 6000 }, (_, n) => (n < 3000 ? 'deny' : 'allow'));
  const [big, , rest] = specsOf(verbs);
  t.ok(compilePolicy(filesOf([big, { ...rest, flowspace: [{ allow: 'all' }] }])));
  const few = compilePolicy(filesOf(specsOf(verbs.slice(2800, 3200))));
  t.ok(few.on(DPIDS[0]).levels().depth <= 16, 'denials that stand together share their levels');
});

t.test('large policies of prefixes, masks and ports agree with a scan, through edits', async () => {
  const ip = (n) => `10.${n >> 16}.${(n >> 8) & 255}.${n & 255}`;
  const host = fc.noBias(fc.nat(0x3ffff));
  const prefix = fc
    .tuple(host, fc.noBias(fc.integer({ min: 19, max: 32 })))
    .map(([n, bits]) => `${ip(n)}/${bits}`);
  const masked = fc.tuple(host, host).map(([n, mask]) => `${ip(n)}/${ip(mask | 0x1c700)}`);
  const fields = fc.oneof(
    fc.record({ nw_src: prefix }),
    fc.record({ nw_src: prefix, nw_dst: prefix }),
    fc.record({ ipv4_dst: prefix, in_port: fc.constantFrom(1, 2, '2-3', '1,4') }),
    fc.record({ ipv4_src: masked, tcp_dst: fc.constantFrom(80, '64-99') }),
  );
  const rule = fc
    .tuple(fc.noBias(fc.nat(30)), fields)
    .map(([n, match]) => ({ [n ? 'allow' : 'deny']: match }));
  const rules = (length) => fc.array(rule, { minLength: length, maxLength: length });
  const packet = fc.tuple(host, host, fc.constantFrom(...PORTS), fc.constantFrom(22, 80));
  const packets = fc.array(packet, { minLength: 300, maxLength: 300 });
  const property = fc.property(rules(500), rules(100), rules(12), packets, (high, low, later, samples) => {
    const specs = [
      { priority: 2, flowspace: [...high] },
      { priority: 1, flowspace: [...low] },
    ];
    let policy = compilePolicy(filesOf(specs));
    for (const [i, added] of later.entries()) {
      specs[i % 2].flowspace.splice(i * 7, i % 3 ? 0 : 1, added);
      policy = compilePolicy(filesOf(specs), { previous: policy });
    }
    const ownership = policy.on(DPIDS[0]);
    assert.deepEqual(listing(ownership), listing(compilePolicy(filesOf(specs)).on(DPIDS[0])));
    checkLevels(ownership);
    for (const [src, dst, port, service] of samples) {
      const key = parsePacket(`in_port=${port},tcp,nw_src=${ip(src)},nw_dst=${ip(dst)},tp_dst=${service}`);
      assert.equal(ownership.classify(key)?.owner?.name, claims(policy.slices, DPIDS[0], key)[0]?.name);
      checkQueries(
        ownership,
        Match.ofKey(key).without(['in_port', 'ipv4_src', 'ipv4_dst', 'eth_src'][src & 3]),
      );
    }
  });
  fc.assert(property, { ...runs(3), endOnFailure: true });
});

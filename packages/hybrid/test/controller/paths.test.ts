import fc from 'fast-check';
import t from 'tap';
import { EthType, formatIpv4, formatMatch, IpProto, keyOf } from '@flowprism/openflow';
import { compilePolicy, parseMatch } from '@flowprism/policy';
import { readPathDocument } from '../../src/config/path-spec.ts';
import type { PathDocument } from '../../src/config/path-spec.ts';
import { complement, prefixMask } from '../../src/forwarding/assets.ts';
import { controlRules, hostRules, magnetRules, portRules } from '../../src/forwarding/base-rules.ts';
import { Clash, Isolation } from '../../src/paths/isolation.ts';
import { mirror, planRoutes } from '../../src/paths/plan.ts';
import type { Route } from '../../src/paths/plan.ts';
import { Refusal } from '../../src/paths/resolve.ts';
import { Addresses } from '../../src/steering/addresses.ts';
import { dpidOf, numberOf } from '../../src/switches/ports.ts';
import { matchOf } from '../../src/switches/rule.ts';
import { build, dpid, forward, sketches } from './model.ts';

const SEEDED = { seed: 4, numRuns: 300 };
type World = ReturnType<typeof build>;

function baseRules({ topology, addresses, hosts }: World) {
  const switches = topology.nodes.filter(({ kind }) => kind === 'switch').map(({ id }) => id);
  return [
    ...switches.flatMap((id) => [
      ...portRules(id, topology, topology.tree),
      ...magnetRules(id, topology, addresses),
    ]),
    ...hosts.flatMap((host) => hostRules(host, topology, [])),
  ];
}

const plan = (world: World, path: Partial<PathDocument>) =>
  planRoutes(readPathDocument({ from: '10.0.0.1', to: '10.0.0.2', ...path }), world);

t.test('plain L2 brings a broadcast to each segment once, and unicast to its host', async (t) => {
  let loopsBroken = 0;
  const holds = fc.property(sketches, fc.boolean(), (sketch, broadcast) => {
    const world = build(sketch);
    const { topology, hosts } = world;
    const rules = baseRules(world);
    const [home, target] = hosts.map(({ port }) => topology.segmentAt(port)!);
    const packet = matchOf({ eth_dst: broadcast ? 0xffffffffffff : hosts[1]!.mac, eth_type: EthType.IPV6 });
    const reached = [home!];
    const arriving = [...home!.ports];
    for (const port of arriving) {
      for (const out of forward(rules, port, packet)) {
        const segment = topology.segmentAt(out.port)!;
        if (reached.includes(segment)) return false;
        reached.push(segment);
        arriving.push(...segment.ports.filter((other) => other !== out.port));
      }
    }
    const connected = new Set([home!]);
    for (const { ports } of connected) {
      for (const port of ports.flatMap((one) => topology.portsOf(dpidOf(one))))
        connected.add(topology.segmentAt(port)!);
    }
    if ([...connected].some(({ ports }) => ports.some((port) => !topology.tree.has(port)))) loopsBroken++;
    const wanted = broadcast
      ? [...connected].filter(({ kind }) => kind !== 'link')
      : [target!].filter((one) => connected.has(one));
    return wanted.every((segment) => reached.includes(segment));
  });
  fc.assert(holds, SEEDED);
  t.ok(loopsBroken > 100, 'most of the networks had loops');
});

t.test(
  'with every route of every path installed, a packet follows exactly the route that it entered',
  async (t) => {
    const wishes = fc.array(
      fc.record({
        via: fc.array(fc.nat(), { maxLength: 3 }),
        label: fc.constantFrom('path', 'pair', 'tree'),
        steer: fc.constantFrom('auto', 'auto', 'arp'),
        web: fc.boolean(),
      }),
      { minLength: 1, maxLength: 4 },
    );
    let traced = 0;
    const holds = fc.property(sketches, wishes, (sketch, wanted) => {
      const world = build(sketch);
      const { topology, addresses, hosts } = world;
      const [target, ...sources] = hosts;
      const planned = wanted.flatMap(({ via, label, steer, web }, i) => {
        const source = sources[i % sources.length]!;
        const routing =
          label === 'tree' ? {} : { via: via.map((n) => (n % sketch.switches) + 1), backups: 2 };
        const match = web && steer === 'auto' ? 'tcp,tp_dst=80' : undefined;
        const routes = plan(world, {
          from: formatIpv4(source.ip),
          to: formatIpv4(target!.ip),
          label,
          steer,
          match,
          ...routing,
        });
        return routes.flatMap((route) =>
          route instanceof Refusal || route.hops.length === 0 ? [] : { source, route, match },
        );
      });
      const installed = [...baseRules(world), ...planned.flatMap(({ route }) => route.core)];

      const trace = (route: Route, from: (typeof hosts)[0], to: (typeof hosts)[0], ports: object) => {
        const rules = [...installed, ...route.ingress, ...route.entry];
        const seed = route.attractions.find(({ source }) => source === from);
        const addressed = {
          eth_src: from.mac,
          eth_dst: seed?.mac ?? to.mac,
          ipv4_src: from.ip,
          ipv4_dst: to.ip,
        };
        let packet = matchOf({ eth_type: EthType.IPV4, ip_proto: IpProto.TCP, ...addressed, ...ports });
        const hops = [];
        for (let port = seed?.port ?? from.port; hops.length < 50;) {
          const [out, ...more] = forward(rules, port, packet);
          if (!out || more.length > 0) break;
          hops.push({ switch: dpidOf(port), in: numberOf(port), out: numberOf(out.port) });
          ({ packet } = out);
          const segment = topology.segmentAt(out.port)!;
          // A real address must never be learnt on the wrong side of a bridge.
          if (segment.kind === 'region' && !addresses.owns(packet.exact('eth_src')!)) break;
          if (packet.exact('eth_dst') === to.mac)
            return segment === topology.segmentAt(to.port) ? hops : undefined;
          port =
            segment.kind === 'link'
              ? segment.ports.find((one) => one !== out.port)!
              : addresses.portOf(packet.exact('eth_dst')!)!;
          if (!segment.ports.includes(port)) break;
        }
        return undefined;
      };
      return planned.every(({ source, route, match }) => {
        traced++;
        const leftOut = match && route.attractions.some((seed) => seed.source === source);
        return (
          JSON.stringify(trace(route, source, target!, { tcp_dst: 80 })) === JSON.stringify(route.hops) &&
          trace(route, target!, source, { tcp_src: 80 })?.length === route.hops.length &&
          (!leftOut || trace(route, source, target!, { tcp_dst: 22 }) !== undefined)
        );
      });
    });
    fc.assert(holds, SEEDED);
    t.ok(traced > 500, `${traced} routes were traced`);
  },
);

t.test('no link-local frame is passed on', async (t) => {
  const world = build({ switches: 1, links: [], regions: [], hosts: [{ at: 1 }, { at: 1 }] });
  const rules = [...controlRules(dpid(1), world.addresses), ...baseRules(world)];
  const passes = (last: number) =>
    forward(rules, world.hosts[0].port, matchOf({ eth_dst: 0x0180c2000000 + last, eth_type: EthType.IPV6 }))
      .length > 0;
  t.same([...Array(17).keys()].filter(passes), [16]);
});

t.test("no route that is granted shows another slice an address that is not the host's", async (t) => {
  const wishes = fc.record({
    via: fc.array(fc.nat(), { maxLength: 2 }),
    steer: fc.constantFrom('auto', 'auto', 'arp'),
    label: fc.constantFrom('path', 'pair'),
    match: fc.constantFrom(undefined, 'udp', 'tcp'),
    webOn: fc.array(fc.nat(), { minLength: 1, maxLength: 4 }),
  });
  const outcomes = { refused: 0, seeded: 0, rewritten: 0, exempted: 0 };
  const holds = fc.property(sketches, wishes, (sketch, { via, webOn, match, ...rest }) => {
    const path = { ...rest, match: rest.steer === 'arp' ? undefined : match };
    const world = build(sketch);
    const { topology, addresses, hosts } = world;
    const numbered = (n: number) => (n % sketch.switches) + 1;
    const files = {
      hybrid: { flowspace: [{ allow: 'all' }] },
      web: { priority: 1, flowspace: webOn.map((n) => ({ allow: { tcp_dst: 80 }, switch: numbered(n) })) },
    };
    const policy = compilePolicy(
      Object.entries(files).map(([name, file]) => ({
        file: `${name}.yaml`,
        bytes: Buffer.from(JSON.stringify(file)),
      })),
    );
    const isolation = new Isolation('hybrid', policy, topology);
    const [route] = plan({ ...world, isolation }, { ...path, via: via.map(numbered), one_way: true });
    if (route instanceof Clash) outcomes.refused++;
    if (route instanceof Refusal || route.hops.length === 0) return true;
    const [from, to] = hosts;
    const [seed] = route.attractions;
    const home = topology.segmentAt(to.port)!;
    outcomes[seed ? 'seeded' : route.ingress.length > 1 ? 'exempted' : 'rewritten']++;
    const rules = [...baseRules(world), ...route.core, ...route.ingress, ...route.entry];
    const addressed = { eth_src: from.mac, eth_dst: seed?.mac ?? to.mac, ipv4_src: from.ip, ipv4_dst: to.ip };
    let packet = matchOf({ eth_type: EthType.IPV4, ip_proto: IpProto.TCP, tcp_dst: 80, ...addressed });
    for (let port = route.entrances[0], hops = 0; hops < 50; hops++) {
      const owner = policy.on(dpidOf(port)).ownerOf(keyOf(packet.with('in_port', numberOf(port))));
      if (owner?.name === 'web') return packet.exact('eth_dst') === to.mac;
      const [out] = forward(rules, port, packet);
      ({ packet } = out);
      const segment = topology.segmentAt(out.port)!;
      const real = packet.exact('eth_dst') === to.mac;
      if (real && segment === home) return true;
      if (segment.kind === 'link') port = segment.ports.find((one) => one !== out.port)!;
      else port = real ? topology.exit(segment, home)! : addresses.portOf(packet.exact('eth_dst')!)!;
    }
    return false;
  });
  fc.assert(holds, { ...SEEDED, numRuns: 600 });
  t.ok(
    Object.values(outcomes).every((count) => count >= 5),
    JSON.stringify(outcomes),
  );
});

t.test('verification names the link at fault', async (t) => {
  // r0b0 – r0b1 – r0b2 on the tree, r0b0 – r0b2 blocked, and switch 1 on all three.
  const links = [
    { a: 'r0b0', b: 'r0b1', blocked: false },
    { a: 'r0b1', b: 'r0b2', blocked: false },
    { a: 'r0b0', b: 'r0b2', blocked: true },
    { a: 'r0b1', b: 'leaf', blocked: false },
  ];
  const hosts = [0, 2].map((near) => ({ region: 0, near }));
  const known = build({ switches: 2, links: [], regions: [[1, 1, 1]], hosts, legacy: { links } });
  const unknown = build({ switches: 1, links: [], regions: [[1, 1, 1]], hosts });
  const outcome = (path: Partial<PathDocument>, world = known) => {
    const [route] = plan(world, path);
    return route instanceof Refusal ? route.reason : route!.through.join(' ').replaceAll(dpid(1), 's1');
  };
  t.equal(outcome({ via: ['r0b0', 'r0b1', 'r0b2'] }), 'r0b0 r0b1 r0b2');
  t.equal(outcome({ via: [1] }), 'r0b0 s1 r0b2');
  t.equal(outcome({ via: [{ switch: 1, in: 2 }] }), 'r0b0 r0b1 s1 r0b2');
  t.equal(outcome({ via: [{ switch: 1, in: 2, out: 2 }] }), 'r0b0 r0b1 s1 r0b1 r0b2');
  t.match(outcome({ via: ['r0b0', 'r0b2'] }), /link r0b0 – r0b2 cannot be used: spanning tree blocks it/);
  t.match(outcome({ via: ['leaf'] }), /link r0b1 – leaf cannot be used: .*cannot turn a path back/);
  t.match(outcome({ via: [{ switch: 1, in: 2, out: 2 }], method: 'native' }), /r0b1 is crossed twice/);
  t.match(outcome({ via: [{ switch: 1, out: 9 }] }), /port 9 of switch 0+1 is down, or not in the slice/);
  t.match(outcome({ via: [2] }), /no link leads from r0b0 to 0+2/);
  t.match(outcome({ via: [3] }), /switch 0+3 is not in the topology/);
  t.match(outcome({ via: [1], steer: 'rewrite' }), /does not bring these packets to port 1/);
  t.match(outcome({ to: '10.0.0.9' }), /host 10.0.0.9 has not answered ARP/);
  t.match(outcome({ via: [1], match: 'ip,nw_dst=10.9.0.0/16' }), /no packet between these hosts fits/);
  t.equal(outcome({}, unknown), 'r0b0 r0b2');
  t.same(
    plan(unknown, { backups: 1 }).map((route) => (route as Route).hops),
    [[], [{ switch: dpid(1), in: 1, out: 3 }]],
    'the backup of the tree is the way through the switch',
  );
});

t.test('labels and magnets are shared as far as they can be', async (t) => {
  const hosts = [1, 1, 2, 3, 3].map((at) => ({ at }));
  const line = build({
    switches: 3,
    links: [
      [1, 2],
      [2, 3],
    ],
    regions: [],
    hosts,
  });
  const labels = (label: PathDocument['label'], pairs: number[][]) =>
    new Set(
      pairs.flatMap(
        ([a, b]) =>
          (plan(line, { from: `10.0.0.${a}`, to: `10.0.0.${b}`, one_way: true, label })[0] as Route).labels,
      ),
    ).size;
  const pairs = [
    [1, 4],
    [2, 4],
    [1, 5],
    [3, 4],
    [3, 5],
  ];
  t.equal(labels('path', pairs), 4, 'one for each way to each host');
  t.equal(labels('pair', pairs), 2, 'one for each way between switches');
  t.equal(
    labels('tree', [
      [1, 4],
      [2, 4],
      [3, 4],
    ]),
    1,
    'one for each destination',
  );

  const region = build({
    switches: 1,
    links: [],
    regions: [[1, 1]],
    hosts: [0, 0, 1, 1].map((near) => ({ region: 0, near })),
  });
  const magnets = [
    [1, 3],
    [2, 3],
    [1, 4],
  ].flatMap(([a, b]) =>
    (plan(region, { from: `10.0.0.${a}`, to: `10.0.0.${b}`, via: [1] })[0] as Route).attractions.map(
      ({ mac }) => mac,
    ),
  );
  t.equal(new Set(magnets).size, 2, 'one magnet for each subpath');
});

t.test('addresses are local, unicast, stable and never collide', async (t) => {
  const book = (isReal = (_mac: number) => false) => {
    const addresses = new Addresses(isReal);
    addresses.begin('hybrid', Buffer.from([0x0e, 0xf1, 0x00]));
    return addresses;
  };
  const crowded = book();
  // In 24 bits, so many draws collide about a dozen times.
  const macs = Array.from({ length: 20_000 }, (_, n) => crowded.label(String(n)));
  t.equal(new Set(macs).size, macs.length);
  t.ok(macs.every((mac) => Math.floor(mac / 2 ** 24) === 0x0ef100));
  t.equal(book().label('0'), macs[0]);
  t.not(book((mac) => mac === macs[0]).label('0'), macs[0], "a host's address is passed over");
  for (let round = 0; round < 2; round++) crowded.collect(new Set([macs[0]!]));
  t.same([crowded.owns(macs[0]!), crowded.owns(macs[1]!)], [true, false]);
});

t.test('an allow list denies exactly the other addresses', async (t) => {
  const address = fc.nat({ max: 2 ** 32 - 1 });
  const prefix = fc
    .tuple(address, fc.nat({ max: 32 }))
    .map(([ip, length]) => ({ ip: (ip & prefixMask(length)) >>> 0, length }));
  const holds = fc.property(fc.array(prefix, { maxLength: 4 }), address, (allowed, other) => {
    const count = (list: typeof allowed, ip: number) =>
      list.filter((one) => ((one.ip ^ ip) & prefixMask(one.length)) === 0).length;
    const probes = [other, ...allowed.flatMap(({ ip }) => [ip, ip ^ 1, ip - 1])];
    return probes.every((ip) => count(complement(allowed), ip) === (count(allowed, ip) > 0 ? 0 : 1));
  });
  t.doesNotThrow(() => fc.assert(holds, SEEDED));
});

t.test('the way back matches the answers', async (t) => {
  const back = (text: string) => formatMatch(mirror(parseMatch(text).cubes[0]!));
  t.equal(back('tcp,nw_src=10.0.0.0/8,tp_dst=80'), 'tcp,nw_dst=10.0.0.0/8,tp_src=80');
  t.equal(back('icmp,icmp_type=8'), 'icmp');
});

/** Discovery on a clock that the test moves, behind switches that take their time. */
import { Duplex } from 'node:stream';
import { setImmediate as turn } from 'node:timers/promises';
import { mock } from 'node:test';
import fc from 'fast-check';
import t from 'tap';
import { BROADCAST_MAC, decode, encode, Framer, OF13, readArp, readEthernet } from '@flowprism/openflow';
import { compilePolicy } from '@flowprism/policy';
import { HybridController } from '../../src/controller.ts';
import { Hosts } from '../../src/discovery/hosts.ts';
import { Survey } from '../../src/discovery/survey.ts';
import { Paths } from '../../src/paths/paths.ts';
import { Prober } from '../../src/qos/measurement/prober.ts';
import { Addresses } from '../../src/steering/addresses.ts';
import { Audits } from '../../src/switches/audits.ts';
import { Outbox } from '../../src/switches/outbox.ts';
import { dpidOf, portId } from '../../src/switches/ports.ts';
import { Roster } from '../../src/switches/roster.ts';
import { build, dpid } from './model.ts';

const TICK_MS = 50;
const [A, B] = [portId(dpid(1), 1), portId(dpid(2), 1)];

/** Each switch has an ordered line in each direction, which `lag` delays by switch. */
function slowSwitches(count: number, onFrame: (port: string, data: Buffer) => void) {
  const lines = new Map<string, { at: number; work(): void }[]>();
  const later = (line: string, work: () => void) => {
    if (!lines.has(line)) lines.set(line, []);
    lines.get(line)!.push({ at: net.now + net.lag(line.slice(0, 16)), work });
  };
  const channel = (id: string) => ({
    send: ({ actions, data }) => later(`${id} down`, () => onFrame(portId(id, actions[0].port), data)),
    barrier: () =>
      new Promise((resolve) => later(`${id} down`, () => later(`${id} up`, () => resolve(true)))),
  });
  const switches = new Map(Array.from({ length: count }, (_, i) => [dpid(i + 1), channel(dpid(i + 1))]));
  const net = {
    now: 0,
    lag: (_dpid: string) => 0,
    switches,
    outbox: new Outbox(switches),
    addresses: new Addresses(() => false),
    packetIn: (port: string, work: () => void) => later(`${dpidOf(port)} up`, work),
    async run(ms: number, tick: (now: number) => void, done = () => false) {
      for (const end = net.now + ms; net.now < end && !done(); await turn()) {
        net.now += TICK_MS;
        net.outbox.tick(net.now);
        tick(net.now);
        for (const line of lines.values()) while (line[0]?.at <= net.now) line.shift()!.work();
      }
    },
  };
  return net;
}

/** A row of learning bridges. The nth has port 1 of switch n, and host n is on the bridge that `at` gives. */
function row(size: number, at: number[]) {
  const numbers = Array.from({ length: size }, (_, i) => i + 1);
  const { topology } = build({ switches: size, links: [], regions: [numbers], hosts: [] });
  const ports = numbers.map((n) => portId(dpid(n), 1));
  const stations = at.map((_, i) => ({ ip: 0x0a000001 + i, mac: 0x020000000001 + i, vlan: 0 }));
  /** By bridge, the bridge towards whose switch it sends the sounding address. */
  const learnt = ports.map(() => 0);
  const faults = { answers: true, teaching: true };
  const net = slowSwitches(size, (port, data) => {
    const { src, dst, payload } = readEthernet(data)!;
    const { sha, tha, tpa } = readArp(payload)!;
    const from = ports.indexOf(port);
    const host = stations.findIndex(({ ip }) => ip === tpa);
    if (dst === BROADCAST_MAC) {
      learnt.fill(from);
      for (const other of ports)
        if (other !== port) net.packetIn(other, () => hosts.sounder.heardBroadcast(other, tha));
    } else if (src === net.addresses.sounder) {
      if (faults.teaching) learnt[from] = from;
    } else if (!faults.answers) return;
    else if (sha !== net.addresses.sounder) net.packetIn(port, () => hosts.answered(port, stations[host]));
    else {
      let bridge = at[host];
      while (learnt[bridge] !== bridge) bridge += Math.sign(learnt[bridge] - bridge);
      net.packetIn(ports[bridge], () => hosts.sounder.heardAnswer(ports[bridge], tpa));
    }
  });
  const hosts = new Hosts({ topology, ...net });
  for (const station of stations) hosts.answered(ports[0], station);
  const places = () => stations.map((station) => ports.indexOf(hosts.get(station)?.port));
  const run = (ms: number, done?: () => boolean) => net.run(ms, (now) => hosts.tick(now), done);
  return { net, hosts, faults, places, run };
}

t.test('whatever the switches lag by, each host is placed at its own bridge and at no other', async (t) => {
  const lags = fc.array(fc.constantFrom(0, 0, 0, 300, 700, 3000), { minLength: 1, maxLength: 12 });
  const holds = fc.asyncProperty(
    fc.array(fc.nat(2), { minLength: 1, maxLength: 4 }),
    lags,
    async (at, lagsMs) => {
      const { net, hosts, places, run } = row(3, at);
      let messages = 0;
      net.lag = () => lagsMs[messages++ % lagsMs.length];
      let wrong = false;
      hosts.onChange = () => (wrong ||= places().some((place, i) => place >= 0 && place !== at[i]));
      await run(120_000, () => !places().includes(-1));
      return !wrong && places().join() === at.join();
    },
  );
  await t.resolves(fc.assert(holds, { seed: 6, numRuns: 60 }));
});

t.test('a host that does not answer is not placed, and one that was placed wrongly is moved', async (t) => {
  const { hosts, faults, places, run } = row(3, [2]);
  faults.answers = false;
  await run(20_000);
  t.same(places(), [-1]);
  t.match(hosts.problems, [/host 10.0.0.1 .* does not answer the probes/]);
  Object.assign(faults, { answers: true, teaching: false });
  await run(10_000, () => places()[0] >= 0);
  t.same([places(), hosts.problems], [[0], []], 'a lost frame has misled it');
  faults.teaching = true;
  await run(2000);
  t.same(places(), [2]);
});

t.test("a host is forgotten for its own silence, and not for its switch's", async (t) => {
  const { net, hosts, faults, places, run } = row(1, [0]);
  let changes = 0;
  hosts.onChange = () => changes++;
  net.lag = () => 15_000;
  await run(150_000);
  t.equal(changes, 0);
  net.lag = () => 0;
  faults.answers = false;
  await run(120_000);
  t.same(places(), [-1]);
});

/** Port 1 of each of two switches, with a cable between them. */
function cable(hear: (port: string, data: Buffer) => void) {
  const wire = { cut: false };
  const net = slowSwitches(2, (port, data) => {
    const other = port === A ? B : A;
    if (!wire.cut) net.packetIn(other, () => hear(other, data));
  });
  return Object.assign(net, { wire });
}

t.test('a link, and what an earlier run left, outlast a slow switch', async (t) => {
  const net = cable((port, data) => survey.onProbe(port, readEthernet(data)!));
  const survey = new Survey(net.outbox, net.addresses);
  for (const id of net.switches.keys()) survey.setPorts(id, [{ port: 1, config: 0, state: 0 }]);
  const links = () =>
    survey.facts().map(({ heard }) => heard.map(({ silent }) => (silent ? 'silent' : 'heard')).join());
  await net.run(3000, (now) => survey.tick(now));
  const audits = new Audits(survey);
  audits.joined(dpid(1));
  const seen = new Set<string>();
  net.lag = (id) => (id === dpid(2) ? 15_000 : 0);
  await net.run(60_000, (now) => (survey.tick(now), seen.add(links().join())));
  t.same([...seen], ['heard,heard']);
  t.same(
    audits.take(() => false),
    [],
    'no sweep yet',
  );

  net.lag = () => 0;
  net.wire.cut = true;
  await net.run(30_000, (now) => survey.tick(now));
  t.same(links(), ['silent', 'silent']);
  t.same(
    audits.take(() => true),
    [],
    'nor while a host is being placed',
  );
  t.same(
    audits.take(() => false),
    [dpid(1)],
  );
});

t.test('probes that wait in the far switch are neither a failure nor a delay', async (t) => {
  const net = cable((port, data) => prober.receive(port, data) || paths.health.heardPort(A, port, 0));
  const network = { ...net, now: () => net.now, settings: { probeMs: 200 } };
  const survey = new Survey(net.outbox, net.addresses);
  survey.setPorts(dpid(1), [{ port: 1, config: 0, state: 0 }]);
  const [prober, paths] = [new Prober(network), new Paths({ ...network, survey })];
  const check = { kind: 'link', port: A, peer: B } as const;
  paths.health.watch({}, [check]);
  const seen = new Set<string>();
  const tick = (now: number) => {
    if (now % 1000 === 0)
      prober.round([
        [A, B],
        [B, A],
      ]);
    prober.tick(now);
    paths.health.tick(now);
    const { state, delayMs } = prober.history(A, B) ?? {};
    seen.add(`${paths.health.verdict(check)} ${state} ${delayMs < 200}`);
  };
  await net.run(5000, tick);
  seen.clear();
  net.lag = (id) => (id === dpid(2) ? 8000 : 0);
  await net.run(60_000, tick);
  t.same([...seen], ['up up true']);
  net.lag = () => 0;
  net.wire.cut = true;
  await net.run(30_000, tick);
  t.same([paths.health.verdict(check), prober.history(A, B).state], ['down', 'down']);
});

t.test('an old route stays until the switch at its entrance has made the flip', async (t) => {
  const net = slowSwitches(1, () => {});
  const paths = new Paths({ ...net, now: () => net.now, settings: { drainMs: 1000 } });
  net.lag = () => 3000;
  let releasedAt = 0;
  paths.drain([{ release: () => (releasedAt = net.now) }], [A]);
  await net.run(10_000, (now) => paths.tick(now));
  t.equal(releasedAt, 7000);
});

t.test('a host gets the real address back though its switch was away at the time', async (t) => {
  const { topology, hosts } = build({ switches: 1, links: [], regions: [], hosts: [{ at: 1 }, { at: 1 }] });
  const told: number[] = [];
  const net = slowSwitches(1, (_port, data) => told.push(readArp(readEthernet(data)!.payload)!.sha));
  const { seeder } = new Paths({ ...net, topology, hosts: { get() {} }, settings: {}, now: () => net.now });
  const channel = net.switches.get(dpid(1))!;
  net.switches.clear();
  seeder.revert(hosts[0], hosts[1]);
  await net.run(1500, (now) => seeder.tick(now));
  net.switches.set(dpid(1), channel);
  await net.run(5000, (now) => seeder.tick(now));
  t.same(told, [hosts[1].mac]);
});

t.test('a switch that is back and slow to report its rules is not given up', async (t) => {
  const roster = new Roster();
  roster.depart(dpid(1), 0);
  t.same(
    roster.tick(60_000, () => true),
    { lost: [], forgotten: [] },
  );
  t.same(
    roster.tick(60_000, () => false),
    { lost: [dpid(1)], forgotten: [dpid(1)] },
  );
});

/** The connection of a switch with no ports and no rules, which needs `lagMs` for each answer. */
function bareSwitch(id: number, lagMs: number) {
  const text = { manufacturer: '', hardware: '', software: '', serial: '', datapath: '' };
  const answers = {
    hello: () => ({ type: 'hello', versions: [OF13] }),
    echoRequest: ({ data }) => ({ type: 'echoReply', data }),
    barrierRequest: () => ({ type: 'barrierReply' }),
    featuresRequest: () => ({
      type: 'featuresReply',
      buffers: 0,
      tables: 1,
      auxiliaryId: 0,
      capabilities: 0,
      ports: [],
      dpid: BigInt(id),
    }),
    statsRequest: ({ body: { kind } }) => ({ type: 'statsReply', body: { kind, entries: [], ...text } }),
  };
  const framer = new Framer((_view, bytes, start, length) => {
    const request = decode(OF13, bytes.subarray(start, start + length));
    const answer = answers[request.type]?.(request);
    if (answer) setTimeout(() => stream.push(encode(OF13, { ...answer, xid: request.xid })), lagMs);
  });
  const stream = new Duplex({ read() {}, write: (bytes, _, done) => (framer.push(bytes), done()) });
  return stream;
}

t.test(
  'after a restart the controller waits for a switch that is slow, and not for one that is gone',
  async (t) => {
    mock.timers.enable({ apis: ['setTimeout', 'setInterval'] });
    t.teardown(() => mock.timers.reset());
    let now = 0;
    const pass = async (ms: number) => {
      for (const end = now + ms; now < end; await turn()) {
        now += 100;
        mock.timers.tick(100);
      }
    };
    const coming = new Set([dpid(2)]);
    const saved = { version: 1, switches: [1, 2, 3].map(dpid), hosts: [], paths: [], selected: [] };
    const controller = new (class extends HybridController {
      override now() {
        return now;
      }
    })({
      log: { debug() {}, info() {}, warn: t.fail, error: t.fail },
      store: { load: async () => JSON.stringify(saved), async save() {} },
      isComing: (id) => coming.has(id),
    });
    t.teardown(() => controller.close());
    const bytes = Buffer.from('flowspace: [allow: all]');
    controller.configure(compilePolicy([{ file: 'h.yaml', bytes }]).slices[0]);
    controller.attach(bareSwitch(1, 0));
    await pass(40_000);
    t.match(controller, { ready: false, problems: [/switch 0+2 is slow/] });

    controller.attach(bareSwitch(2, 6000));
    await pass(13_000);
    coming.clear();
    await pass(15_000);
    t.notOk(controller.ready, 'it has given its id, and has yet to report its rules');
    await pass(15_000);
    t.match(controller, { ready: true, knownSwitches: [dpid(1), dpid(2)] });
  },
);

import {
  decode,
  encode,
  flowMod,
  Match,
  NO_BUFFER,
  OF10,
  OF13,
  OpenFlowError,
  output,
  packetOut,
  Port,
} from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { viewOf } from '../src/connections/batch.ts';
import { Outbox } from '../src/connections/outbox.ts';
import { Arrival } from '../src/packets/arrival.ts';
import { ALL, frame, LAYOUTS, match, Rig } from './rig.ts';

const numRuns = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 40);
const SLICES = {
  web: {
    priority: 10,
    topology: [{ switch: 'all', ports: [1, 2, 3] }],
    flowspace: [{ deny: 'ip,nw_src=10.0.0.9' }, { allow: 'ip,nw_src=10.0.0.0/24' }],
    limits: { flows: 24 },
  },
  rest: ALL,
};

const packetText = fc
  .tuple(
    fc.integer({ min: 1, max: 4 }),
    fc.constantFrom('10.0.0.1', '10.0.0.2', '10.0.0.9', '10.1.0.1'),
    fc.nat(1),
  )
  .map(([port, source, service]) => `in_port=${port},tcp,nw_src=${source},tp_dst=${80 + service}`);
const matches = fc.oneof(
  { weight: 5, arbitrary: packetText.map(match) },
  fc.constantFrom('ip,nw_src=10.0.0.0/29', 'arp', 'dl_vlan=5', 'in_port=2', 'ipv6').map(match),
  fc.constantFrom(Match.ALL, Match.ALL.with('metadata', 5)),
);
const ports = fc.oneof(
  { weight: 8, arbitrary: fc.integer({ min: 1, max: 4 }) },
  fc.constantFrom(Port.FLOOD, Port.CONTROLLER, Port.IN_PORT, Port.LOCAL, 0),
);
const actions = fc.array(
  fc.tuple(ports, fc.nat(0xffff)).map(([port, maxLen]) => output(port, maxLen)),
  { maxLength: 2 },
);
const bufferId = fc.oneof({ weight: 3, arbitrary: fc.constant(NO_BUFFER) }, fc.nat(2));
const rare = (usual, other) => fc.oneof({ weight: 9, arbitrary: fc.constant(usual) }, other);

const fromGuest = fc.oneof(
  {
    weight: 3,
    arbitrary: fc
      .record({
        command: rare(0, fc.nat(4)),
        tableId: rare(0, fc.nat(8)),
        priority: fc.constantFrom(0, 5, 5, 5, 5, 0xffff),
        match: matches,
        cookie: fc.bigInt({ min: 0n, max: 2n ** 64n - 1n }),
        idleTimeout: fc.constantFrom(0, 60),
        hardTimeout: fc.constantFrom(0, 0xffff),
        flags: rare(0, fc.nat(3)),
        bufferId,
        instructions: actions.map((apply) => ({ apply })),
      })
      .map(flowMod),
  },
  fc
    .tuple(packetText, actions, bufferId, fc.constantFrom(1, 2, 4, Port.CONTROLLER, Port.ANY))
    .map(([packet, list, buffer, inPort]) =>
      packetOut({ inPort, actions: list, bufferId: buffer, data: frame(packet) }),
    ),
);
const step = fc.oneof(
  {
    weight: 5,
    arbitrary: fc.record({
      slice: fc.constantFrom('web', 'rest'),
      version: fc.constantFrom(OF10, OF13),
      message: fromGuest,
      damage: rare(undefined, fc.tuple(fc.nat(200), fc.nat(255))),
      rejected: rare(false, fc.boolean()),
    }),
  },
  fc.record({ packet: packetText, bufferId: fc.nat(2) }),
);

function wire({ version, message, damage }) {
  try {
    const bytes = encode(version, { ...message, xid: 77 });
    if (damage) bytes[8 + (damage[0] % (bytes.length - 8))] = damage[1];
    return bytes;
  } catch (error) {
    if (error instanceof OpenFlowError) return undefined;
    throw error;
  }
}

/** Everything that leaves the proxy, and how many of the guests' messages took the hot path. */
function play(layout, steps, traced) {
  // A traced slice is kept off the hot path.
  const rig = new Rig(SLICES, { ...layout, traced });
  const guests = {};
  for (const slice of Object.keys(SLICES)) {
    rig.tenant(slice).book.generation = 0;
    for (const version of [OF10, OF13]) guests[`${slice} ${version}`] = rig.guest(slice, version);
  }
  let swift = 0;
  const inPlace = rig.driver.fromGuestInPlace.bind(rig.driver);
  rig.driver.fromGuestInPlace = (...args) => inPlace(...args) && ++swift > 0;
  const toGuests = steps.map((each) => {
    const bytes = each.message && wire(each);
    rig.reject = ({ command }) => (each.rejected && command === 0 ? 'flowModFailed.tableFull' : undefined);
    if (bytes) guests[`${each.slice} ${each.version}`].write(bytes);
    else if (each.packet) rig.packetIn(each.packet, { bufferId: each.bufferId });
    rig.settle();
    return Object.values(guests).map((guest) => guest.takeBytes().toString('hex'));
  });
  const toSwitch = Buffer.concat(rig.receivedBytes).toString('hex');
  const journal = Buffer.concat(rig.sink.batches).toString('hex');
  const faults = rig.events.filter((event) => event.msg === 'internal error');
  return {
    swift,
    seen: { toSwitch, toGuests, journal, faults, usage: Object.keys(SLICES).map((name) => rig.usage(name)) },
  };
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(`on ${name}, the hot path and the plain path write the same bytes`, async (t) => {
    let swift = 0;
    fc.assert(
      fc.property(fc.array(step, { minLength: 20, maxLength: 60 }), (steps) => {
        const [hot, plain] = [play(layout, steps, false), play(layout, steps, true)];
        swift += hot.swift;
        return (
          plain.swift === 0 &&
          plain.seen.faults.length === 0 &&
          JSON.stringify(hot.seen) === JSON.stringify(plain.seen)
        );
      }),
      { seed: 1, numRuns },
    );
    t.ok(swift > numRuns, `${swift} messages took the hot path`);
  });
}

t.test('a packet-in that is read and written in place is what decode and encode make of it', async (t) => {
  const packetIns = fc.record({
    bufferId: fc.oneof(fc.nat(), fc.constant(NO_BUFFER)),
    totalLen: fc.nat(0xffff),
    inPort: fc.oneof(fc.integer({ min: 1, max: 0xfeff }), fc.constant(Port.LOCAL)),
    reason: fc.nat(1),
    tableId: fc.nat(254),
    cookie: fc.bigInt({ min: 0n, max: 2n ** 64n - 1n }),
    context: fc.option(
      fc.bigInt({ min: 1n, max: 2n ** 64n - 1n }).map((value) => Match.ALL.with('metadata', value)),
      { nil: Match.ALL },
    ),
    data: fc.uint8Array({ maxLength: 700, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  });
  const versions = fc.constantFrom(OF10, OF13);
  const property = fc.property(packetIns, versions, versions, (fields, from, to) => {
    const bytes = encode(from, { ...fields, type: 'packetIn', xid: 0 });
    const [arrival, outbox] = [new Arrival(), new Outbox()];
    outbox.version = to;
    const read = arrival.read(from, viewOf(bytes), 0, bytes.length);
    arrival.write(outbox, arrival.bufferId, arrival.reason, 0xffff);
    return read && outbox.bytes.subarray(0, outbox.length).equals(encode(to, decode(from, bytes)));
  });
  t.doesNotThrow(() => fc.assert(property, { seed: 1, numRuns: 10 * numRuns }));
});

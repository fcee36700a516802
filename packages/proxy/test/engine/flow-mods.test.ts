/* The engine's one path against the slow model, and against itself with nothing remembered. */
import {
  decode,
  encode,
  EVERY_FLOW,
  FlowCommand,
  flowMod,
  formatInstructions,
  keyOf,
  Match,
  OF10,
  OF13,
  output,
  Port,
} from '@flowprism/openflow';
import fc from 'fast-check';
import t from 'tap';
import { LIMITS } from '../../src/engine/limits.ts';
import { finish } from '../../src/engine/work.ts';
import { ALL, LAYOUTS, match, Rig } from '../rig.ts';
import { lineOf, PrivateTable } from './model.ts';
import { crowdedStories, report, SLICES, stories, webs, wire } from './stories.ts';

const numRuns = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 40);
const seed = Number(process.env.FLOWPRISM_FUZZ_SEED ?? 1);
const { ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT } = FlowCommand;
const sorted = (list) => JSON.stringify(list.toSorted(), undefined, 1);

/** Throws unless the switch holds just what the proxy's records say. */
function checkEntries(rig) {
  const line = ({ tableId, priority, match, idleTimeout, instructions }) => {
    const said = decode(rig.version, encode(rig.version, flowMod({ instructions }))).instructions;
    return `${tableId} ${priority} ${match.id()} ${idleTimeout} ${formatInstructions(said)}`;
  };
  const recorded = [...finish(rig.driver.flowSwitch.contents()).entries.values()];
  const [held, expected] = [[...rig.table.values()], recorded].map((entries) => sorted(entries.map(line)));
  if (held !== expected) throw new Error(`the switch has ${held}, and should have ${expected}`);
}

const SPACES = {
  'one cube': { flowspace: [{ allow: 'ip,nw_src=10.0.0.0/24' }] },
  'cubes, a hole and ports': {
    topology: [{ switch: 'all', ports: [1, 2, 3] }],
    flowspace: [
      { deny: 'ip,nw_src=10.0.0.9' },
      { allow: 'ip,nw_src=10.0.0.0/28' },
      { allow: 'tcp,tp_dst=80' },
    ],
  },
};
const fields = (...choices) => fc.option(fc.oneof(...choices), { freq: 3 });
const source = fc.tuple(fc.nat(20), fc.constantFrom(32, 32, 31, 30, 28, 8));
const matches = fc
  .tuple(
    fields(fc.integer({ min: 1, max: 3 }).map((port) => `in_port=${port}`)),
    fields(fc.nat(5).map((host) => `dl_dst=02:00:00:00:00:0${host}`)),
    fields(
      source.map(
        ([host, length]) => `tcp,nw_src=10.0.0.${length > 8 ? host & (-1 << (32 - length)) : 0}/${length}`,
      ),
    ),
  )
  .map((parts) => (parts.some(Boolean) ? match(parts.filter(Boolean).join()) : Match.ALL));
const filters = {
  match: matches,
  cookie: fc.nat(3).map(BigInt),
  cookieMask: fc.constantFrom(0n, 0n, 1n, 2n ** 64n - 1n),
  outPort: fc.constantFrom(Port.ANY, Port.ANY, 1, 2),
};
const request = fc.record({
  mod: fc.record({
    ...filters,
    command: fc.constantFrom(
      ...Array(14).fill(ADD),
      MODIFY,
      MODIFY_STRICT,
      MODIFY_STRICT,
      DELETE,
      DELETE_STRICT,
      DELETE_STRICT,
    ),
    priority: fc.oneof(fc.constantFrom(0, 100), fc.integer({ min: 100, max: 106 })),
    flags: fc.constantFrom(0, 0, 1, 2),
    instructions: fc
      .array(fc.integer({ min: 1, max: 3 }), { maxLength: 2 })
      .map((ports) => ({ apply: ports.map((port) => output(port, 0)) })),
  }),
  refused: fc.nat(19).map((draw) => draw === 0),
  dump: fc.option(fc.record(filters), { freq: 2 }),
  packet: fc.tuple(fc.integer({ min: 1, max: 3 }), fc.nat(5), fc.nat(20), fc.constantFrom(80, 81)),
});

/** Returns how many loose requests met a table large enough to be indexed. */
function follow(layout, space, version, clockMs, requests) {
  const rig = new Rig({ web: { priority: 10, ...space }, rest: ALL }, layout);
  const [guest, model] = [rig.guest('web', version), new PrivateTable()];
  const sayable = (filter) => (version === OF10 ? { ...filter, cookieMask: 0n } : filter);
  let indexed = 0;
  rig.clockMs = clockMs;
  for (const { mod: drawn, refused, dump, packet } of requests) {
    const mod = decode(version, encode(version, flowMod(sayable(drawn))));
    let writes = 0;
    rig.reject = ({ command, xid }) =>
      refused &&
      command < DELETE &&
      xid >>> 20 !== 0 &&
      mod.command < DELETE &&
      writes++ === 0 &&
      'flowModFailed.tableFull';
    const overlaps = mod.command === ADD && model.overlaps(mod);
    const moves = !rig.tables('web').rules.priorities.fits(mod.priority + 1);
    if (moves) rig.reject = () => undefined;
    const [error] = guest.errors(mod);
    if (error && !['flowModFailed.tableFull', 'flowModFailed.eperm', 'flowModFailed.overlap'].includes(error))
      throw new Error(error);
    if (
      mod.command === ADD &&
      error !== 'flowModFailed.eperm' &&
      !overlaps !== (error !== 'flowModFailed.overlap')
    )
      throw new Error(`${lineOf(mod)} drew ${error}`);
    if (!error) model.apply(mod, version);
    if (model.rules.length > 16 && (dump || mod.command === DELETE)) indexed++;

    const filter = { ...EVERY_FLOW, ...sayable(dump) };
    const [got, wanted] = [guest.stats({ kind: 'flow', ...filter }), model.select(filter)].map((rules) =>
      sorted(rules.map(lineOf)),
    );
    if (got !== wanted) throw new Error(`the guest reads ${got}, and wrote ${wanted}`);
    checkPacket(
      rig,
      model,
      keyOf(
        match(
          'in_port=%,dl_dst=02:00:00:00:00:0%,tcp,nw_src=10.0.0.%,tp_dst=%'.replace(
            /%/g,
            (
              (list) => () =>
                list.shift()
            )([...packet]),
          ),
        ),
      ),
    );
  }
  checkEntries(rig);
  return indexed;
}

/** Throws unless the switch sends one of the slice's packets where the private table would, and another's nowhere. */
function checkPacket(rig, model, key) {
  const first = rig.lookUp(key);
  const { metadata, goto } = first?.instructions ?? {};
  const entry = goto ? rig.lookUp(Match.ofKey(key).with('metadata', metadata.value), goto) : first;
  const portsOf = (rule) =>
    (rule?.instructions.apply ?? [])
      .flatMap(({ port }) => (port < Port.MAX && port !== key[0] ? port : []))
      .join();
  const hits = rig.datapath.ownership.ownerOf(key)?.name === 'web' ? model.lookUp(key) : [];
  if (!(hits.length > 0 ? hits.map(portsOf) : ['']).includes(portsOf(entry)))
    throw new Error(`a packet goes to ${portsOf(entry)}, by ${hits.map(lineOf)}`);
}

/** Everything that leaves the proxy in a story. With `forgetful`, each message is compiled afresh. */
function play(layout, { web, settings, facts, steps }, forgetful) {
  const rig = new Rig(
    { web, rest: ALL },
    { ...layout, settings, facts: layout.version === OF13 ? facts : {} },
  );
  const guests = {};
  for (const slice of SLICES) {
    rig.tables(slice).rules.generation = 0;
    for (const version of [OF10, OF13]) guests[`${slice} ${version}`] = rig.guest(slice, version);
  }
  const toGuests = steps.map((each) => {
    const bytes = each.message && wire(each);
    if (forgetful) for (const slice of SLICES) rig.tables(slice).compiler.forget();
    rig.reject = ({ command }) => (each.rejected && command === 0 ? 'flowModFailed.tableFull' : undefined);
    if (bytes) guests[`${each.slice} ${each.version}`].write(bytes);
    else if (each.packet) rig.packetIn(each.packet, { bufferId: each.bufferId, reason: each.reason });
    else if (each.waitMs) rig.advance(each.waitMs, each.waitMs);
    else if (each.web) rig.reload({ web: each.web, rest: ALL });
    else if ('removed' in each) report(rig, each);
    rig.settle();
    return Object.values(guests).map((guest) => guest.takeBytes().toString('hex'));
  });
  const fault = rig.events.find((event) => event.msg === 'internal error');
  if (fault) throw new Error(fault.err.stack);
  return JSON.stringify([
    toGuests,
    ...[rig.receivedBytes, rig.sink.batches].map((all) => Buffer.concat(all).toString('hex')),
  ]);
}

for (const [name, layout] of Object.entries(LAYOUTS)) {
  for (const [shape, space] of Object.entries(SPACES)) {
    t.test(`on ${name}, a slice of ${shape} is a private table, interrupted or not`, async (t) => {
      let indexed = 0;
      const property = fc.property(
        fc.constantFrom(OF10, OF13),
        fc.constantFrom(0, 2 * LIMITS.turnMs),
        fc.array(request, { minLength: 60, maxLength: 200, size: 'max' }),
        (...args) => void (indexed += follow(layout, space, ...args)),
      );
      fc.assert(property, { seed, numRuns: numRuns / 4, endOnFailure: true });
      t.ok(indexed > numRuns, `${indexed} loose requests went by the index`);
    });
  }

  t.test(`on ${name}, what is remembered of actions is what would be worked out afresh`, async (t) => {
    const agree = (story) => play(layout, story, false) === play(layout, story, true);
    for (const kind of [stories, crowdedStories])
      t.doesNotThrow(() => fc.assert(fc.property(kind, agree), { seed, numRuns }));
  });

  t.test(`on ${name}, a reload leaves the entries that a restart would work out`, async (t) => {
    const property = fc.property(stories, fc.array(webs, { minLength: 3 }), (story, policies) => {
      const { web, settings, facts, steps } = story;
      const rig = new Rig(
        { web, rest: ALL },
        { ...layout, settings, facts: layout.version === OF13 ? facts : {} },
      );
      for (const each of steps) {
        const bytes = each.message && wire(each);
        if (bytes) rig.guest(each.slice, each.version).send(bytes);
      }
      for (const next of policies) {
        rig.reload({ web: next, rest: ALL });
        checkEntries(rig);
      }
      const places = () => sorted([...rig.table.keys()]);
      const reloaded = places();
      rig.start();
      return places() === reloaded;
    });
    t.doesNotThrow(() => fc.assert(property, { seed, numRuns }));
  });
}

/* What is read where it lies, against the codec: on valid messages, and on mutants of them. */
import assert from 'node:assert/strict';
import fc from 'fast-check';
import t from 'tap';
import {
  cookieOf,
  decode,
  encode,
  FlowModView,
  OF10,
  OF13,
  OpenFlowError,
  RemovedReason,
  ReportedFlow,
} from '../src/index.ts';
import { messages } from './arbitraries.ts';
import { FUZZ_RUNS, mutateMessage, seeded } from './mutate.ts';

const viewOf = (bytes) => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
const pick = (from, names) => Object.fromEntries(names.split(' ').map((name) => [name, from[name]]));

function unlessRefused(read) {
  try {
    return read();
  } catch (error) {
    if (error instanceof OpenFlowError) return 'refused';
    throw error;
  }
}

/** Returns how many of the messages both accepted. A mutant keeps its version and type. */
function compare(version, wanted, inPlace, decoded) {
  const samples = fc
    .sample(messages(version), { seed: 1, numRuns: 3000 })
    .filter(wanted)
    .map((message) => encode(version, message));
  const below = seeded(version);
  let accepted = 0;
  for (let run = 0; run < (FUZZ_RUNS ?? 5000); run++) {
    const bytes = samples[run] ?? mutateMessage(samples, below);
    samples[0].copy(bytes, 0, 0, 2);
    const got = unlessRefused(() => inPlace(viewOf(bytes)));
    assert.deepEqual(
      got,
      unlessRefused(() => decoded(decode(version, bytes))),
      bytes.toString('hex'),
    );
    if (got !== 'refused') accepted++;
  }
  return accepted;
}

for (const version of [OF10, OF13]) {
  t.test(`a flow-mod of version ${version}`, async (t) => {
    const view = new FlowModView();
    const common = (mod) => ({
      ...pick(mod, 'command tableId priority idleTimeout hardTimeout flags outPort outGroup'),
      match: mod.match.id(),
      bufferId: mod.bufferId >>> 0,
    });
    const accepted = compare(
      version,
      ({ type }) => type === 'flowMod',
      (bytes) => ({
        ...common(view.read(bytes, 0)),
        cookie: cookieOf(view),
        instructions: view.instructions(),
      }),
      (mod) => ({ ...common(mod), ...pick(mod, 'cookie instructions') }),
    );
    t.ok(accepted > 200, `${accepted} were valid`);
  });

  t.test(`a flow-removed of version ${version}`, async (t) => {
    const flow = new ReportedFlow();
    const common = (each) => ({
      ...pick(each, 'tableId priority reason packets bytes'),
      match: each.match.id(),
    });
    const accepted = compare(
      version,
      ({ type }) => type === 'flowRemoved',
      (bytes) => ({ ...common(flow.readRemoved(version, bytes, 0)), cookie: cookieOf(flow) }),
      (message) => ({
        ...common(message),
        cookie: message.cookie,
        // 1.0 has no further reasons.
        reason: version === OF10 ? Math.min(message.reason, RemovedReason.DELETE) : message.reason,
      }),
    );
    t.ok(accepted > 200, `${accepted} were valid`);
  });
}

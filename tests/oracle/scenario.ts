import assert from 'node:assert/strict';
import { releaseBuffers } from './buffers.ts';
import { cutReload, cutRequests, laterCuts } from './cuts.ts';
import { withHeaders } from './fates.ts';
import type { Mode } from './modes.ts';
import { attack, change, probe, readBack, sendPackets } from './steps.ts';
import { cramp, crash, expire, reload } from './upsets.ts';
import { type Tally, World } from './world.ts';

/** Of packets in each round: a long run gets more from each table that it has built. */
const LONG_BATCHES = 4;
/** Nobody but the proxy writes to the shared bridge. */
const FALSE_ALARMS = /someone had changed|ending rules whose entries are gone|internal error/;

/** Runs `play` in a fresh world, and adds to any failure what is needed to understand it. */
export async function inWorld(
  mode: Mode,
  seed: number,
  tally: Tally,
  play: (world: World) => Promise<void>,
  long = false,
): Promise<void> {
  const world = new World(mode, seed, tally, long);
  try {
    await world.start(mode.habits ? laterCuts(world) : []);
    await play(world);
    assert.deepEqual(world.shim?.complaints ?? [], [], 'the proxy sent what this switch cannot take');
    for (const [what, count] of Object.entries(world.shim?.counts ?? {})) tally.add(what, count);
  } catch (error) {
    throw new Error(`${mode.name}, seed ${seed}: ${withHeaders(error.message)}\n\n${await world.report()}`, {
      cause: error,
    });
  } finally {
    await world.stop();
  }
}

/** Guests change their tables while outsiders attack; then packets and read-backs are compared. */
export async function round(world: World): Promise<void> {
  for (let step = 0; step < 10; step++)
    await world.dice.pick([change, change, change, change, attack, sendPackets])(world);
  await probe(world, { batches: world.long ? LONG_BATCHES : 1 });
  if (world.shim) await releaseBuffers(world);
  await readBack(world);
}

/**
 * Two rounds, and then each of the upsets in a random order, with a round after it unless it is a cut. Which rule of a burst gets the
 * last room in a table depends on timing. So in a short run that upset comes last, and the seed decides all before it.
 */
export async function scenario(world: World): Promise<void> {
  await round(world);
  await round(world);
  const upsets = world.dice.shuffled([
    reload,
    crash,
    expire,
    cramp,
    ...(world.shim ? [cutRequests, cutReload] : []),
  ]);
  for (const upset of world.long ? upsets : [...upsets.filter((one) => one !== cramp), cramp]) {
    await upset(world);
    if (upset !== cutRequests && upset !== cutReload) await round(world);
  }
  assert.doesNotMatch(world.proxy.output, FALSE_ALARMS);
}

import { withHeaders } from './fates.ts';
import { attack, change, probe, readBack, sendPackets } from './steps.ts';
import { cramp, crash, expire, reload } from './upsets.ts';
import { type Mode, type Tally, World } from './world.ts';

const LONG_RUN = Boolean(process.env.FLOWPRISM_ORACLE_PACKETS);
/** Of packets in each round: a long run gets more from each table that it has built. */
const BATCHES = LONG_RUN ? 4 : 1;

/** Runs `play` in a fresh world, and adds to any failure what is needed to understand it. */
export async function inWorld(
  mode: Mode,
  seed: number,
  tally: Tally,
  play: (world: World) => Promise<void>,
): Promise<void> {
  const world = new World(mode, seed, tally);
  try {
    await world.start();
    await play(world);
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
  for (let batch = 0; batch < BATCHES; batch++) await probe(world);
  await readBack(world);
}

/**
 * Two rounds, and then each of the upsets in a random order, with a round after it. Which rule of a burst gets the
 * last room in a table depends on timing. So in a short run that upset comes last, and the seed decides all before it.
 */
export async function scenario(world: World): Promise<void> {
  await round(world);
  await round(world);
  const upsets = world.dice.shuffled([reload, crash, expire, cramp]);
  for (const upset of LONG_RUN ? upsets : [...upsets.filter((one) => one !== cramp), cramp]) {
    await upset(world);
    await round(world);
  }
}

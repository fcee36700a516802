/** A guest answers a packet-in by its buffer. In private, where nothing has a buffer, the same frame is sent instead. */
import * as of from '@flowprism/openflow';
import { judge } from './fates.ts';
import { deletion, type Guest } from './guest.ts';
import { matchOf } from './packets.ts';
import { randomActions, randomMatch } from './requests.ts';
import { submitToBoth } from './steps.ts';
import type { World } from './world.ts';

const { Port } = of;
const PRIORITY = 0xfff0;

export async function releaseBuffers(world: World): Promise<void> {
  for (const guest of world.guests) {
    // The switch's latest buffers are the ones that are sure to be there still.
    const held = guest.buffered.splice(0).sort((a, b) => a.bufferId - b.bufferId);
    const latest = held.filter(({ bufferId }) => bufferId > world.lastBufferId - 200);
    for (const each of latest.slice(-2)) await release(world, guest, each);
  }
}

async function release(world: World, guest: Guest, { bufferId, probe }): Promise<void> {
  const setting = world.settingOf(guest);
  const packet = matchOf(probe.packet);
  const match = randomMatch(setting, 0, probe.packet);
  const rival = (rule) =>
    rule.tableId === 0 && (rule.exact || rule.priority >= PRIORITY) && rule.match.overlaps(match);
  const byRule = !guest.rules.some(rival) && world.dice.chance(0.7);
  const actions = randomActions(setting, byRule ? match : packet, []).filter(
    ({ port }) => port !== Port.CONTROLLER,
  );
  const out = of.packetOut({ inPort: probe.port, data: probe.frame, actions });
  const rule = of.flowMod({ match, priority: PRIORITY, instructions: { apply: actions } });
  const [taken] = await submitToBoth(world, guest, [{ ...(byRule ? rule : out), bufferId }]);
  if (taken && byRule) await guest.alone.submit([{ ...out, actions: [of.output(Port.TABLE)] }]);
  await judge(world, taken ? [{ ...probe, fed: byRule, origin: `the buffer of ${probe.origin}` }] : []);
  if (byRule) await submitToBoth(world, guest, [deletion(rule)]);
  if (taken) world.tally.add(`buffers released by ${byRule ? 'a rule' : 'a packet-out'}`);
}

/** The connection to the switch is cut, or stands still, at any message: of a request, a reload, a handshake or a recovery. */
import * as of from '@flowprism/openflow';
import { flowText, type Guest, identity } from './guest.ts';
import { randomChange, randomFlowMod } from './requests.ts';
import type { Cut } from './shim/shim.ts';
import { probe, readBack } from './steps.ts';
import { reload } from './upsets.ts';
import type { World } from './world.ts';

const { ADD, MODIFY_STRICT, DELETE_STRICT, CHECK_OVERLAP } = { ...of.FlowCommand, ...of.FlowFlag };
/** Longer than an ordinary request may take, and shorter than the silence that ends a connection. */
const STALL_MS = 11_000;

/** Cuts for the connections that follow the first, whose handshake and recovery take some 60 messages. */
export function laterCuts({ dice, long }: World): Cut[] {
  const cuts = dice.several(0, 2, () => ({ after: dice.below(dice.pick([12, 70, 120])) }));
  return long && dice.chance(0.05) ? [...cuts, { after: 1 + dice.below(60), stallMs: STALL_MS }] : cuts;
}

export async function cutReload(world: World): Promise<void> {
  const { dice } = world;
  await reload(world, [{ after: dice.below(dice.pick([6, 30, 150])) }, ...laterCuts(world)]);
}

/** What the guest had confirmed must stand. Each other request is done whole or not at all, and no other rule changes. */
export async function cutRequests(world: World): Promise<void> {
  const { dice, shim } = world;
  for (let cuts = 0; cuts < 3; cuts++) {
    const guest = dice.pick(world.guests);
    const single = dice.chance(0.4);
    const requests = single ? [randomChange(world.settingOf(guest))] : unrelatedRequests(world, guest);
    shim.plan = [{ after: dice.below(dice.pick([3, 10, 30])) }, ...laterCuts(world)];
    const outcomes = await Promise.allSettled(requests.map((request) => guest.shared.submit([request])));
    await world.reconnect();

    for (const [index, request] of requests.entries()) {
      const { status, value } = outcomes[index];
      const done = status === 'fulfilled' ? !value[0] : await differs(guest, single ? undefined : request);
      guest.history.push(
        `${of.describe(request)} => ${status === 'fulfilled' ? (value[0]?.kind ?? 'confirmed') : `cut, ${done ? 'done' : 'not done'}`}`,
      );
      if (done) await guest.submitAlone([request]);
      if (status !== 'fulfilled') world.tally.add(`requests cut short and ${done ? 'done' : 'not done'}`);
    }
    await world.forgetRemovals();
    await readBack(world);
  }
  await probe(world);
}

/** Each is about one rule, and no two about the same. */
function unrelatedRequests(world: World, guest: Guest): of.FlowMod[] {
  const setting = world.settingOf(guest);
  const draw = () => randomFlowMod(setting, world.dice.pick([ADD, ADD, MODIFY_STRICT, DELETE_STRICT]));
  const mods = world.dice.several(2, 8, draw).filter(({ flags }) => !(flags & CHECK_OVERLAP));
  return [...new Map(mods.map((mod) => [identity(mod), mod])).values()];
}

/** Whether the slice and the private bridge differ: in one rule, or else in anything. */
async function differs({ shared, alone, version }: Guest, rule?: of.FlowIdentity): Promise<boolean> {
  const read = async (channel) => {
    const flows = (await channel.flows()).filter((flow) => !rule || identity(flow) === identity(rule));
    const others = rule || version === of.OF10 ? [] : [await channel.groups(), await channel.meters()];
    return [flows.map(flowText), ...others].flat().sort().join();
  };
  return (await read(shared)) !== (await read(alone));
}

import {
  decode,
  encode,
  FLOW_MOD_10,
  FlowCommand,
  FlowModView,
  Group,
  MAX_MESSAGE_LENGTH,
  NO_BUFFER,
  OF10,
  OF13,
} from '@flowprism/openflow';
import type { FlowMod } from '@flowprism/openflow';
import { attempt, Refusal } from '../refusal.ts';
import type { Ref, RuleStore } from '../tables/rule-store.ts';
import { copyBytes, viewOf } from '../wire/batch.ts';

const result = new FlowModView();
const room = new DataView(new ArrayBuffer(MAX_MESSAGE_LENGTH));

/** A rule with the instructions of a modify, and in 1.0 its cookie. It is good until the next call. */
export function modified(store: RuleStore, rule: Ref, change: FlowModView): FlowModView {
  const { view, start, instructionsAt, version } = store.read(rule, result);
  if (version !== change.version) return result.read(viewOf(translated(store, rule, change)), 0);
  const [head, tail] = [instructionsAt - start, change.end - change.instructionsAt];
  if (head + tail > MAX_MESSAGE_LENGTH)
    throw new Refusal('badAction.tooMany', 'the rule would not fit in a message');
  copyBytes(view, start, head, room, 0);
  copyBytes(change.view, change.instructionsAt, tail, room, head);
  room.setUint16(2, head + tail);
  if (version === OF10)
    copyBytes(change.view, change.start + FLOW_MOD_10.cookie, 8, room, FLOW_MOD_10.cookie);
  return result.readFixed(room, 0);
}

/** The instructions are in the modifier's version, so the result is too if it can be. */
function translated(store: RuleStore, rule: Ref, change: FlowModView): Buffer {
  const old = decode(result.version, store.message(rule)) as FlowMod;
  const { cookie, instructions } = decode(change.version, change.copy()) as FlowMod;
  const base = { command: FlowCommand.ADD, bufferId: NO_BUFFER, cookieMask: 0n, outGroup: Group.ANY };
  const mod = { ...old, ...base, cookie: change.version === OF10 ? cookie : old.cookie, instructions };
  // Only 1.0 can say that a match is exact, and only 1.3 that a rule is in a later table.
  const forced = mod.exact ? OF10 : mod.tableId > 0 ? OF13 : undefined;
  return attempt(() => encode(forced ?? change.version, mod)) ?? encode(forced ?? result.version, mod);
}

/**
 * While a new policy is on its way to the switch, a slice whose entries stay put goes on working. The switch may still
 * give it packets that it has lost, or give others those that it has gained; so a request that is safe only for the
 * packets that it now owns waits.
 */
import { bytesIn, decode, FlowCommand, FlowModView, MessageType13, Port } from '@flowprism/openflow';
import type { PacketOut, Version } from '@flowprism/openflow';
import type { FlowSwitch } from '../flows/flow-switch.ts';
import type { SliceTables } from '../flows/slice-tables.ts';
import { attempt } from '../refusal.ts';
import { awaiting } from '../work.ts';
import type { Work } from '../work.ts';

const mod = new FlowModView();

/** For a flow-mod or a packet-out. It throws if that is malformed, or names a table that the slice lacks. */
export function dependsOnOwners({ strategy, compiler }: SliceTables, view: DataView, start: number): boolean {
  if (view.getUint8(start + 1) === MessageType13.PACKET_OUT) {
    const { actions } = decode(view.getUint8(start) as Version, bytesIn(view, start)) as PacketOut;
    return actions.some(
      (each) =>
        each.type === 'group' ||
        ('port' in each && [Port.TABLE, Port.NORMAL].some((port) => port === each.port)),
    );
  }
  if (mod.read(view, start).command >= FlowCommand.DELETE) return false;
  strategy.check(mod);
  return !attempt(() => compiler.admit(mod))?.general;
}

export function* afterHandover(flowSwitch: FlowSwitch, work: Work): Work {
  while (flowSwitch.handingOver) {
    yield* awaiting((done) => flowSwitch.rearranging.after(done));
    yield;
  }
  yield* work;
}

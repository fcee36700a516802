import { FlowFlag, flowMod, OF10 } from '@flowprism/openflow';
import t from 'tap';
import { ALL, LAYOUTS, Rig } from '../rig.ts';

t.test('a rule that the proxy times out goes within its last second, whenever it came', async (t) => {
  for (const lateBy of [1, 100, 249]) {
    for (const ticksBefore of [1, 2]) {
      const rig = new Rig({ a: ALL }, LAYOUTS.pipeline);
      const guest = rig.guest('a', OF10);
      // An earlier rule of the kind sets the phase of the sweeps.
      guest.send(flowMod({ priority: 0, idleTimeout: 60 }));
      rig.advance(250 * ticksBefore);
      rig.time += lateBy;
      guest.send(flowMod({ priority: 0, idleTimeout: 1, flags: FlowFlag.SEND_FLOW_REM }));
      rig.advance(250 - lateBy);
      rig.advance(3000);
      t.match(guest.take(), [{ type: 'flowRemoved', reason: 0, durationSec: 1 }], `${ticksBefore} ${lateBy}`);
    }
  }
});

/* The short form of `npm run bench -- reconnects`. */
import t from 'tap';
import { storm } from '../../bench/reconnects/storm.ts';
import { FLOWPRISM, needs } from '../support/index.ts';

t.test(
  'switches that reconnect together are served as before, and lose no entry',
  needs('ovs'),
  async (t) => {
    const { faults, entries } = await storm({ program: FLOWPRISM, switches: 12, rounds: 4, burners: 1 });
    t.same(faults, []);
    t.ok(entries > 12 * 20);
  },
);

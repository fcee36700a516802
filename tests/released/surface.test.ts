/* All that a release has offered is still there. Additions pass. */
import t, { type Test } from 'tap';
import { needs, ROOT } from '../support/index.ts';
import { releaseAt } from './release.ts';
import { AT_REST, RUNNING } from './surface/areas.ts';
import { Facts } from './surface/facts.ts';
import { startBusyProxy } from './surface/service.ts';

const today = releaseAt(ROOT);

/** Changes to the types of the proxy's own calls, which at run time take these arguments as before. */
const EXCUSED = [
  'proxy Service.proxy.identified() has lost arity 2',
  'proxy Service.proxy.reconfigure() has lost option .cluster of argument 1',
  'proxy Service.proxy.reconfigure() has lost option .flowvisor of argument 1',
];

function holds(t: Test, area: string, present: Facts): void {
  const released = Facts.recorded(area);
  t.ok(released.size > 0, `${area}: ${released.size} facts are recorded`);
  for (const loss of released.lostIn(present).filter((each) => !EXCUSED.includes(each)))
    t.fail(`${area}: ${loss}`, { diagnostic: false });
}

t.test('a running proxy', needs('ovs', 'etcd'), async (t) => {
  const proxy = await startBusyProxy(t, today);
  for (const [area, read] of Object.entries(RUNNING)) holds(t, area, await read(proxy, today));
});

for (const [area, read] of Object.entries(AT_REST))
  t.test(area, async (t) => holds(t, area, await read(today)));

t.test('a loss is named, and an addition is none', async (t) => {
  const released = new Facts().add('serve --state', 'optional').add('status');
  t.same(released.lostIn(new Facts().add('serve --state', 'optional', '-s').add('status').add('init')), []);
  t.same(released.lostIn(new Facts().add('serve --state')), [
    'serve --state has lost optional',
    'status is gone',
  ]);
});

import t from 'tap';
import { fpmFrame, routeMessage } from '../../packages/hybrid/test/routers/wire.ts';
import { startAgent } from '@flowprism/lab';
import { eventually, FLOWPRISM, needs, startLab, startProxy } from '../support/index.ts';

t.test(
  "a pause in zebra's dump removes only the routes that the kernel has lost",
  needs('lab', 'root'),
  async (t) => {
    const proxy = await startProxy(t, {
      slices: { hybrid: { controller: 'hybrid', flowspace: [{ allow: 'all' }] } },
    });
    const lab = await startLab(t, {
      routers: { r1: null },
      hosts: { h1: '10.0.1.10/24' },
      links: [{ between: ['h1', 'r1:1'], addresses: { r1: '10.0.1.1/24' } }],
    });
    const r1 = lab.host('r1');
    for (const prefix of ['10.8.0.0/16', '10.9.0.0/16'])
      await r1.run(['ip', 'route', 'add', prefix, 'via', '10.0.1.10']);
    await startAgent(lab, 'r1', { program: FLOWPRISM, proxy: proxy.target, args: ['--fpm'] });
    const shows = async (prefix: string) =>
      (await (await proxy.api('/api/v1/routers/routes')).text()).includes(prefix);

    const zebra = r1.spawn(['bash', '-c', 'exec cat >/dev/tcp/127.0.0.1/2620']);
    zebra.child.stdin.write(fpmFrame(routeMessage('10.44.0.0/16', [[2, '10.0.1.44']])));
    await eventually("zebra's route", () => shows('10.44.0.0/16'));
    await r1.run(['ip', 'route', 'delete', '10.8.0.0/16']);
    await eventually('the deleted route to go', async () => !(await shows('10.8.0.0/16')));
    t.ok(await shows('10.9.0.0/16'));
    await zebra.stop();
  },
);

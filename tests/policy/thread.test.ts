import t from 'tap';
import { startProxy } from '../support/index.ts';

/** A few bytes that make nearly as many cubes as a file may have. */
const list = (count, item) => `[${Array.from({ length: count }, (_, n) => item(n + 1))}]`;
const HUGE = `flowspace:
  - allow: { ipv6_src: ${list(700, (n) => `"1::${n}"`)}, ipv6_dst: ${list(700, (n) => `"2::${n}"`)} }
`;
const SMALL = { flowspace: [{ allow: 'udp' }] };

t.test('a policy thread that runs out of memory costs one load', async (t) => {
  const proxy = await startProxy(t, {
    slices: { a: SMALL },
    env: { NODE_OPTIONS: '--max-old-space-size=80' },
  });
  const names = async () => (await (await proxy.api('/api/v1/slices')).json()).map(({ name }) => name);

  proxy.writeSlice('huge', HUGE);
  await proxy.logged(/last good policy stays.*ran out of memory/);
  t.strictSame(await names(), ['a']);
  t.equal(await proxy.metric('flowprism_config_valid'), 0);

  proxy.removeSlice('huge');
  const answer = await proxy.api('/api/v1/slices/b', 'PUT', { flowspace: [{ allow: 'tcp' }] });
  t.equal(answer.status, 201);
  t.strictSame(await names(), ['a', 'b']);
});

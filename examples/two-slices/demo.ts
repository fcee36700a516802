/* Two unmodified controllers, on two OpenFlow versions, share two switches. */
import { Lab, ProxyProcess } from '@flowprism/lab';
import { addressesSeen, network, slicesFor, startBlue, startRed, transfer } from './scene.ts';

const heading = (text: string) => console.log(`\n${text}`);
const show = (text: string) => console.log(text.trimEnd().replace(/^ */gm, '  '));

console.log(`Two slices share two Open vSwitch switches and the link between them:

  red    h1 10.0.1.1 --+                   +-- 10.0.1.2 h2    os-ken, OpenFlow 1.3
                       s1 --------------- s2
  blue   h3 10.0.2.1 --+                   +-- 10.0.2.2 h4    ovs-testcontroller, OpenFlow 1.0`);

const lab = await Lab.up({ ...network, name: undefined }).catch((error: Error) => {
  console.error(`\n${error.message}`);
  process.exit(1);
});
const controllers = { red: await startRed(), blue: await startBlue() };
const program = [process.execPath, 'dist/cli.js'];
const proxy = await new ProxyProcess({ program, slices: slicesFor(controllers) }).start();
await lab.setControllers(proxy.target);

heading('Traffic in each slice');
for (const [from, to] of [
  [lab.host('h1'), lab.host('h2')],
  [lab.host('h3'), lab.host('h4')],
] as const) {
  await from.reaches(to);
  const { sent, received } = await from.ping(to, { count: 3 });
  const megabits = Math.round((await transfer(from, to)) / 1e6);
  show(`${from.name} to ${to.name}: ${received} of ${sent} pings answered, TCP at ${megabits} Mbit/s`);
}

heading('The addresses that each controller was shown');
for (const [name, controller] of Object.entries(controllers))
  show(`${name}: ${addressesSeen(controller).join(' ')}`);

for (const name of Object.keys(controllers)) {
  heading(`The flows of s1, as ${name} sees them`);
  show(await proxy.ofctl(name, 1, 'dump-flows', '--no-stats'));
}
heading(
  `s1 really holds ${(await lab.switch('s1').flows()).length} entries: both slices' flows, and the proxy's own.`,
);

heading("Red tries to drop blue's packets");
show(
  await proxy.ofctl('red', 1, 'add-flow', 'priority=65535,ip,nw_src=10.0.2.1,actions=drop').then(
    () => 'accepted',
    (error: Error) => `refused: ${/OFP[A-Z]+_[A-Z_]+$/m.exec(error.message)?.[0] ?? error.message}`,
  ),
);
const after = await lab.host('h3').ping(lab.host('h4'), { count: 3 });
show(`h3 to h4: ${after.received} of ${after.sent} pings answered`);

await Promise.all([lab.down(), proxy.stop(), controllers.red.daemon.stop(), controllers.blue.daemon.stop()]);
heading(
  'All is cleaned up. The files are in examples/two-slices; docs/lab.md shows how to run them by hand.',
);

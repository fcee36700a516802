/** Steers three hosts through legacy switches, breaks a link, and stops the proxy. */
import { Deployment } from './deployment.ts';
import { CAMPUS_WAYS, Pinger, wayOf } from './traffic.ts';

const say = (text: string) => console.log(`\n${text}`);

say('Starting two OpenFlow switches, five Linux bridges with STP, and the proxy (examples/hybrid) ...');
const campus = await Deployment.campus();
await campus.during(async ({ lab, proxy }) => {
  const h2 = lab.host('h2');
  const flowprism = async (...args: string[]) => {
    say(`$ flowprism ${args.join(' ')}`);
    const { stdout, stderr } = await proxy.cli(...args, '--state', proxy.stateDir);
    console.log((stdout + stderr).trimEnd());
  };
  const showWay = async (name: string) => {
    const way = await wayOf(lab, lab.host(name), h2, CAMPUS_WAYS);
    const [, , , , mac] = (await lab.host(name).run(['ip', 'neigh', 'show', h2.ip])).split(' ');
    console.log(`  ${name} knows h2 as ${mac}, and its packets take: ${way}`);
  };

  for (const name of ['region', 'shortcut', 'link']) await campus.becomes(name, 'active');
  await lab.host('g1').reaches(lab.host('g2'));
  await flowprism('paths');
  say(`The links' own counters agree. h2's real address is ${h2.mac}.`);
  for (const name of ['h1', 'h3', 'h4', 'h5']) await showWay(name);
  const guest = new Pinger(lab.host('g1'), lab.host('g2'));

  say('A path that cannot be had is refused.');
  await flowprism('paths', 'add', '10.0.0.5', '10.0.0.2', '--via', '0x7:1:5');

  say('Pulling the cable between le2 and le4, which no OpenFlow switch can see ...');
  const pinger = new Pinger(lab.host('h1'), h2);
  await pinger.answered();
  const pulledAt = performance.now();
  await lab.link('le2', 'le4').down();
  console.log(`  ${(await campus.becomes('region', 'tree')).reason}`);
  await showWay('h1');
  await campus.becomes('region', 'active');
  const seconds = ((performance.now() - pulledAt) / 1000).toFixed(1);
  console.log(`  After ${seconds} s spanning tree has opened le3 – le4, and the path is back.`);
  await showWay('h1');
  console.log(`  h1 was cut off for ${(await pinger.stop()).silenceMs} ms.`);

  const { sent, lost } = await guest.stop();
  say(`All the while the guest slice pinged across the same switches: ${sent} sent, ${lost} lost.`);
});

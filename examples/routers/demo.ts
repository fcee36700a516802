/** Four FRR routers join the proxy: paths, a steered route, top flows, a link failure and spoofing. Needs root. */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { eventually, ProxyProcess, RouterRing } from '@flowprism/lab';

const program = [process.execPath, fileURLToPath(new URL('../../dist/cli.js', import.meta.url))];
const network = readFileSync(new URL('slices/network.yaml', import.meta.url), 'utf8');

async function tour(ring: RouterRing): Promise<void> {
  const { lab } = ring;
  const h1 = lab.host('h1');
  const step = (text: string) => console.log(`\n== ${text}`);
  const routes = async (...args: string[]) => {
    const { code, stdout, stderr } = await ring.cli(...args);
    if (code !== 0) throw new Error(stderr);
    console.log(`$ flowprism routes ${args.join(' ')}\n${stdout}`);
  };
  const traced = async (to: string, nodes: string) => {
    await eventually(
      `traffic by ${nodes}`,
      async () => (await ring.traceroute(h1, h1.ip, [to]))[0]!.join(' ') === nodes,
    );
    console.log(`traceroute from h1 to ${to}: ${nodes}\n`);
  };

  step('What the agents pushed');
  await routes('connections');
  await routes('path', '10.0.1.10', '10.0.3.10');

  step('A route of distance 10 beats OSPF, and settles the choice');
  await routes('add', 'r1', '10.0.3.0/24', '10.4.1.4');
  await traced('10.0.3.10', 'h1 r1 r4 r3 h3');
  await routes('path', '10.0.1.10', '10.0.3.10');

  step('Two iperf3 flows of 10 and 3 Mbit/s, estimated from sFlow');
  const senders = [
    await ring.iperf('h1', 'h3', 5201, ['-u', '-b', '10M', '-t', '60']),
    await ring.iperf('h2', 'h1', 5202, ['-u', '-b', '3M', '-t', '60']),
  ];
  await routes('flows', '--protocol', 'udp', '--window', '3');
  await Promise.all(senders.map((sender) => sender.stop()));

  step('The link from r1 to r2 fails, and a subscriber hears');
  const heard = await ring.listen();
  await ring.call('/subscriptions', 'POST', { kind: 'path', from: h1.ip, to: '10.0.2.10' });
  await lab.link('r1', 'r2').down();
  const news = () =>
    heard.filter(({ event }) => event.type === 'router.path').map(({ event }) => String(event.message));
  await eventually('the new path', () => news().at(-1)?.endsWith('r3 > r2'));
  console.log(news().join('\n'));
  await traced('10.0.2.10', 'h1 r1 r4 r3 r2 h2');

  step("h1 sends 100 packets with a source in h4's subnet");
  await h1.run(['ip', 'address', 'add', '10.0.4.66/32', 'dev', 'eth0']);
  console.log(`${await ring.stream('h1', 'h2', 100, '10.0.4.66')} arrived\n`);
  await routes('validation');
}

console.log('Starting the proxy, and four FRR routers in a ring, each with a host...');
const proxy = await new ProxyProcess({ program, slices: { network } }).start();
let ring: RouterRing | undefined;
try {
  ring = await RouterRing.up(proxy, { program, sampling: 10 });
  await tour(ring);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
} finally {
  await ring?.down();
  await proxy.stop();
}

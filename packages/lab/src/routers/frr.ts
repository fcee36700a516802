import type { Host } from '../network/host.ts';
import type { Network } from '../network/network.ts';
import { eventually } from '../processes/eventually.ts';

/** Where zebra sends its routes, in every router's own namespace. */
export const FPM_PORT = 2620;
const DAEMON_FOLDERS = '/usr/lib/frr:/usr/libexec/frr';

/** Each daemon keeps crash logs in /var/tmp under its process id, which is unique in one lab only. */
const START = `mount -t tmpfs lab /var/tmp; cd /; PATH=$PATH:${DAEMON_FOLDERS}; exec "$@"`;

function configs(lab: Network, router: Host, routerId: string): Record<string, string[]> {
  const isRouter = (node: string) => lab.plan.routers.some(({ name }) => name === node);
  const links = lab.plan.links.flatMap(({ ends, cost = 10 }) =>
    ends.flatMap((end, side) => (end.node === router.name ? { ...end, cost, far: ends[1 - side]! } : [])),
  );
  const section = (ipv6: boolean) =>
    links
      .filter(({ addresses }) => addresses.some((address) => address.includes(':') === ipv6))
      .flatMap(({ device, cost, far }) => {
        const kind = far.kind === 'host' ? ['passive'] : isRouter(far.node) ? ['network point-to-point'] : [];
        const lines = [
          'area 0.0.0.0',
          `cost ${cost}`,
          'hello-interval 1',
          'dead-interval 10',
          'retransmit-interval 3',
          ...kind,
        ];
        return [`interface ${device}`, ...lines.map((line) => ` ${ipv6 ? 'ipv6 ospf6' : 'ip ospf'} ${line}`)];
      });
  const spf = ' timers throttle spf 0 10 200';
  const [ospf, ospf6] = [section(false), section(true)];
  return {
    zebra: [`fpm address 127.0.0.1 port ${FPM_PORT}`],
    ...(ospf.length > 0 && {
      ospfd: [
        ...ospf,
        'router ospf',
        ` ospf router-id ${routerId}`,
        spf,
        ' timers throttle lsa all 0',
        ' timers lsa min-arrival 0',
      ],
    }),
    ...(ospf6.length > 0 && {
      ospf6d: [...ospf6, 'router ospf6', ` ospf6 router-id ${routerId}`, spf, ' timers lsa min-arrival 0'],
    }),
  };
}

/** Runs zebra, and OSPF for each family that the router has addresses of. `vtysh -N NAME` reaches them. */
export async function startFrr(lab: Network, router: Host, number: number): Promise<void> {
  const folder = `/run/frr/${router.name}`;
  await router.run(['install', '-d', '-o', 'frr', '-g', 'frr', folder]);
  const routerId = `0.0.${number >> 8}.${number & 0xff}`;
  for (const [daemon, lines] of Object.entries(configs(lab, router, routerId))) {
    const file = `${folder}/${daemon}.conf`;
    await router.run(['sh', '-c', 'umask 022; cat >"$0"', file], { input: `${lines.join('\n')}\n` });
    const modules = daemon === 'zebra' ? ['-M', 'dplane_fpm_nl'] : [];
    const started = router.spawn([
      'sh',
      '-c',
      START,
      'frr',
      daemon,
      '-N',
      router.name,
      '-f',
      file,
      '-P',
      '0',
      ...modules,
    ]);
    // A daemon that finds no zebra waits long before it looks again.
    const socket = `${folder}/${daemon === 'zebra' ? 'zserv.api' : `${daemon}.vty`}`;
    await started.until(
      `${daemon} on ${router.name}`,
      async () => (await router.attempt(['test', '-S', socket])).code === 0,
    );
  }
}

/** Waits until every OSPF router has a route to each subnet of the others. They must form one network. */
export async function ospfConverged(lab: Network): Promise<void> {
  const routers = lab.plan.routers.filter(({ ospf }) => ospf).map(({ name }) => lab.host(name));
  const addresses = routers.flatMap(({ interfaces }) => interfaces.flatMap((end) => end.addresses));
  const lookups = addresses.map((address) => `route get ${address.split('/')[0]}`);
  for (const router of routers) {
    await eventually(`OSPF on ${router.name}`, () => router.batch('ip', lookups).then(() => true), {
      timeoutMs: 60_000,
    });
  }
}

/* The FlowVisor paper's section 5.3.1: a TCP sender and a UDP flood, in two slices, share the link to one sink. */
import { eventually, type Lab, type LabSpec } from '@flowprism/lab';
import { inScene, type Setup, subnet } from './scene.ts';

export const LINK_BITS = 50e6;
const DEVICE = 's1-eth3';
const DSCP = { red: 10, blue: 18 };

const NETWORK: LabSpec = {
  hosts: { red: '10.0.1.1', blue: '10.0.2.1', sink: { ip: ['10.0.1.2', '10.0.2.2'] } },
  links: ['red', 'blue', 'sink'].map((host) => [host, 's1']),
};

export type Reservations = Partial<Record<keyof typeof DSCP, { min?: string; max?: string }>>;

/**
 * The userspace datapath ignores `set_queue`. So the packets are sorted into the queues that the proxy made
 * by the DSCP marks that it sets, and the queues are kept short: all ports share one socket's buffer.
 */
async function classifyByDscp(lab: Lab): Promise<void> {
  const bare = async (table: string, column: string, ...rest: string[]) =>
    (await lab.ovs.vsctl('--bare', `--columns=${column}`, 'list', table, ...rest)).trim();
  const classes = () => lab.root.run(['tc', 'class', 'show', 'dev', DEVICE]);
  await eventually(
    'a queue for each slice',
    async () => (await classes()).match(/parent 1:fffe/g)?.length === 3,
  );

  const commands: string[] = [];
  for (const entry of (await bare('QoS', 'queues', await bare('Port', 'qos', DEVICE))).split(' ')) {
    const [queueId, row] = entry.split('=') as [string, string];
    const slice = /slice=(red|blue)/.exec(await bare('Queue', 'external_ids', row))?.[1] as
      keyof typeof DSCP | undefined;
    if (!slice) continue;
    const htbClass = `1:${(Number(queueId) + 1).toString(16)}`;
    commands.push(
      `qdisc replace dev ${DEVICE} parent ${htbClass} pfifo limit 30`,
      `filter add dev ${DEVICE} parent 1: protocol ip u32 match ip dsfield 0x${(DSCP[slice] << 2).toString(16)} 0xfc flowid ${htbClass}`,
    );
  }
  await lab.root.batch('tc', commands);
}

/** The percentage of the link's rate that each receiver got as payload. */
export function shareLink(
  program: string[],
  setup: Setup,
  reservations: Reservations,
  seconds: number,
): Promise<{ tcp: number; udp: number }> {
  const queued = Boolean(reservations.red?.min);
  const slice = (name: keyof typeof DSCP, n: number) => ({
    flowspace: [subnet(n)],
    ...(reservations[name] && {
      limits: { bandwidth: { ...reservations[name], ...(queued && { dscp: DSCP[name] }) } },
    }),
  });
  const options = (lab: Lab) => ({
    program,
    slices: { red: slice('red', 1), blue: slice('blue', 2) },
    config: { switches: [{ switch: 1, ovsdb: `unix:${lab.ovs.ovsdbSocket}`, port_speed: LINK_BITS }] },
  });

  return inScene(setup, NETWORK, options, async (lab, proxy) => {
    await lab.setControllers(proxy.target);
    for (const [name, port] of Object.entries({ red: 1, blue: 2 })) {
      await proxy.ofctl(name, 1, 'add-flow', `in_port=${port},actions=output:3`);
      await proxy.ofctl(name, 1, 'add-flow', `in_port=3,actions=output:${port}`);
    }
    await (queued ? classifyByDscp(lab) : lab.link('s1', 'sink').setRate(LINK_BITS));

    const portOf = (n: number) => ['--port', `520${n}`];
    for (const n of [1, 2]) {
      await lab
        .host('sink')
        .spawn(['iperf3', '--server', '--forceflush', ...portOf(n)])
        .waitFor(/listening/);
    }
    const send = async (host: string, n: number, ...args: string[]) => {
      const timing = ['--time', String(seconds), '--omit', '1'];
      const report = await lab
        .host(host)
        .run(['iperf3', '--json', '--client', `10.0.${n}.2`, ...portOf(n), ...timing, ...args]);
      const { end } = JSON.parse(report) as { end: { sum_received: { bits_per_second: number } } };
      return (100 * end.sum_received.bits_per_second) / LINK_BITS;
    };
    const [tcp, udp] = await Promise.all([
      send('red', 1, '--congestion', 'cubic'),
      send('blue', 2, '--udp', '--bitrate', String(LINK_BITS)),
    ]);
    return { tcp, udp };
  });
}

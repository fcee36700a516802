/*
 * What a release is given and told while it is recorded. A recording keeps its own copy of all that the tests
 * need, so the scene may grow with a later format.
 */
import type { Guest, Order, Plan } from './site.ts';

export const CONFIG = `# Flags replace the folders and the addresses.
version: 1
slices: ./slices
state: ./state
listen: 127.0.0.1:6653
admin: 9653
flowvisor: 127.0.0.1:0
strategy: auto
log_level: info
origins: [https://net.example.edu]
switches:
  - switch: all
    messages_per_second: 100000
    costs: { flow_mod: 2, stats: 4 }
    foreign_flows: remove
  - switch: '00:00:00:00:00:00:00:03'
    strategy: flat
    port_speed: 1Gbit
`;

const SHARED = `topology:
  - switch: '00:00:00:00:00:00:00:01'
  - switch: 0x2
  - switch: 3
`;

/** On flat, `campus` has the lowest band, `lab` lies above it, and `web` above both. */
export const SLICES = {
  campus: `${SHARED}flowspace:
  - allow: all
limits: { flows: 1000, groups: 10, meters: 10 }
opt_in:
  description: The ordinary network.
`,
  lab: `name: lab
contact: netlab@example.edu
priority: 10
${SHARED}flowspace:
  - deny: { ipv4_src: 10.0.1.99 } # the printer
  - allow: { ipv4_src: [10.0.1.0/24, 10.0.3.0/24] }
    name: benches
  - { name: lent, allow: { ipv4_src: 10.0.6.0/24 } }
rewrites: anywhere
on_disconnect: keep
`,
  web: `version: 1
priority: 100
${SHARED}flowspace:
  - allow: 'tcp,tp_dst=80'
  - allow: { eth_type: 0x800, tcp_dst: 443 }
    priority: 200
limits:
  messages_per_second: 10000
  new_flows_per_second: 1000
`,
  tagged: `priority: 300
topology:
  - { switch: 1, ports: [1, 3] }
  - { switch: 2, ports: [1, 3] }
  - { switch: 3, ports: [1-3] }
flowspace:
  - allow: { vlan_vid: 100-101 }
`,
  watcher: `${SHARED}flowspace:
  - read-only: { ipv4_src: 10.0.3.0/24 }
`,
  retired: `enabled: false
controller: [tcp:controller.invalid:6701, ssl:controller.invalid:6702]
flowspace:
  - allow: { vlan_vid: 200-299, mac: '02:00:00:00:00:00/ff:ff:ff:00:00:00' }
limits:
  bandwidth: { min: 30%, max: 100Mbit }
`,
  steered: `controller: hybrid
topology:
  - switch: 0x4
  - switch: 0x5
  - switch: 0x6
flowspace:
  - allow: all
hybrid:
  paths:
    - { name: filed, from: 10.9.0.1, to: 10.9.0.2, match: 'udp,tp_dst=53' }
  qos:
    link_rate: 100Mbit
    slas:
      - { name: voice, match: 'udp,tp_dst=5060', delay: 20ms, loss: 1% }
  routers:
    routes:
      - { router: r1, prefix: 192.0.2.0/24, via: 10.8.0.2, distance: 10 }
`,
};

export const GRANTS = [
  { name: 'carol', role: 'admin' },
  {
    name: 'bob',
    role: 'owner',
    slice: 'lab',
    controllers: ['192.0.2.0/24:6653-6660'],
    expires: '2999-01-01',
  },
  { name: 'doug', role: 'user', addresses: ['10.0.0.7', '02:00:00:00:00:07'] },
];

export const API_PATH = { name: 'asked', from: '10.9.0.1', to: '10.9.0.2', backups: 1 };

const SWITCHES = [
  { dpid: 1, openflow: '1.3', strategy: 'pipeline' },
  { dpid: 2, openflow: '1.0', strategy: 'flat' },
  { dpid: 3, openflow: '1.3', strategy: 'flat' },
] as const;
const VERSIONS = { campus: '1.0', lab: '1.3', web: '1.3', tagged: '1.0', watcher: '1.3' } as const;

const GUESTS: Guest[] = SWITCHES.flatMap(({ dpid }) =>
  Object.entries(VERSIONS).map(([slice, openflow]) => ({ slice, dpid, openflow })),
);

const order = (slice: string, dpids: number[], ...lines: string[]): Order[] =>
  dpids.flatMap((dpid) => lines.map((line) => ({ slice, dpid, line })));
const EVERYWHERE = [1, 2, 3];

/** Neighbours and extremes, out of order, so that flat must move some to make room. */
const PRIORITIES = [32768, 1, 65535, 20000, 20004, 20002, 20001, 20003, 2, 65534, 700, 50000];
/** Each rung catches the packets of all the rungs above it too, so only their order decides. */
const ladder = (cookie: number) =>
  PRIORITIES.map((priority) => {
    const rung = PRIORITIES.filter((other) => other < priority).length;
    const match = `icmp,nw_dst=172.16.0.0/${20 + rung}`;
    return `add-flow cookie=${cookie + rung},priority=${priority},${match},actions=output:${2 + (rung % 3)}`;
  });
const RUNGS = PRIORITIES.map((_, rung) => 2 ** (11 - rung)).map((n) => `172.16.${n >> 8}.${n & 255}`);

/** Every field of 1.0 but the source address. */
const NEARLY_EXACT =
  'in_port=1,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02,dl_vlan=5,dl_vlan_pcp=0,' +
  'udp,nw_tos=0,nw_dst=10.0.0.2,tp_src=1000,tp_dst=2000';

export const ORDERS: Order[] = [
  ...order(
    'campus',
    EVERYWHERE,
    'add-flow cookie=0xc1,priority=100,udp,actions=output:2',
    'add-flow cookie=0xc2,priority=100,arp,actions=FLOOD',
    `add-flow cookie=0xc3,priority=5,${NEARLY_EXACT},nw_src=10.0.0.1,actions=output:4`,
    // Its piece for the printer is exact.
    `add-flow cookie=0xc7,priority=150,${NEARLY_EXACT},actions=output:3`,
    'add-flow cookie=0xc4,priority=200,tcp,tp_dst=22,idle_timeout=65535,send_flow_rem,actions=output:3',
    'mod-flows --strict priority=200,tcp,tp_dst=22,actions=mod_dl_dst:02:00:00:00:00:09,output:4',
    'add-flow cookie=0xc5,priority=300,tcp,tp_dst=23,actions=output:2',
    'del-flows --strict priority=300,tcp,tp_dst=23',
    'add-flow cookie=0xc8,priority=210,in_port=1,tcp,tp_dst=24,actions=FLOOD',
    'add-flow cookie=0xc9,priority=210,tcp,tp_dst=26,actions=mod_vlan_vid:7,mod_nw_tos:32,output:2,CONTROLLER:128',
    'add-flow cookie=0xca,priority=220,tcp,dl_vlan=7,actions=strip_vlan,output:4',
    'mod-port 3 no-flood',
    ...ladder(0xc00),
  ),
  ...order(
    'lab',
    EVERYWHERE,
    // Plain, narrowed to one piece, and in several.
    'add-flow cookie=0xa1,priority=50,udp,nw_src=10.0.1.5,actions=output:3',
    'add-flow cookie=0xa2,priority=40,udp,nw_src=10.0.0.0/23,actions=output:4',
    'add-flow cookie=0xffffffffffffffa3,priority=30,udp,idle_timeout=65535,send_flow_rem,actions=ALL',
    // On flat the pieces of these two coincide.
    'add-flow cookie=0xa4,priority=60,tcp,tp_dst=25,actions=output:2',
    'add-flow cookie=0xa5,priority=60,tcp,nw_src=10.0.0.0/16,tp_dst=25,actions=output:2',
    'add-flow cookie=0xa6,priority=70,tcp,tp_dst=22,actions=drop',
    'mod-flows tcp,tp_dst=22,actions=set_field:10.0.9.9->ip_dst,output:3',
    'add-flow cookie=0xaa,priority=90,tcp,nw_src=10.0.3.7,actions=IN_PORT',
    // The slice loses these packets, and the rule stays.
    'add-flow cookie=0xab,priority=95,udp,nw_src=10.0.6.1,actions=output:4',
    'add-flow cookie=0xa7,priority=0,actions=CONTROLLER:65535',
    ...ladder(0xa00),
  ),
  ...order(
    'lab',
    [1, 3],
    'add-group group_id=7,type=all,bucket=output:2,bucket=output:4',
    'add-group group_id=4000000000,type=ff,bucket=watch_port:3,output:3',
    'add-meter meter=5,pktps,band=type=drop,rate=5000',
    'add-flow cookie=0xa8,priority=80,tcp,tp_dst=53,actions=meter:5,group:7',
    'add-flow cookie=0xac,priority=80,tcp,tp_dst=55,actions=write_actions(output:4)',
    'add-flow cookie=0xa9,priority=80,tcp,tp_dst=54,actions=group:4000000000',
  ),
  ...order(
    'web',
    EVERYWHERE,
    'add-flow cookie=0xb1,priority=9,ip,nw_dst=10.0.0.2,actions=output:2',
    'add-flow cookie=0xb2,priority=10,tcp,nw_src=10.0.1.5,tp_dst=80,actions=output:4',
    'add-flow cookie=0xb3,priority=0,actions=output:3',
    'mod-port 4 no-receive',
  ),
  ...order(
    'web',
    [1, 3],
    'add-group group_id=7,type=indirect,bucket=output:3',
    'add-meter meter=5,kbps,burst,band=type=drop,rate=9000,burst_size=900',
    'add-flow cookie=0xb4,priority=20,tcp,nw_dst=10.0.0.3,actions=meter:5,group:7',
  ),
  ...order(
    'web',
    [1],
    'add-flow cookie=0xb5,priority=30,tcp,nw_dst=10.0.0.4,actions=write_metadata:0x5/0xff,goto_table:2',
    'add-flow cookie=0xb6,table=2,priority=1,metadata=0x5/0xff,actions=write_actions(output:4)',
  ),
  ...order('tagged', EVERYWHERE, 'add-flow cookie=0xd1,priority=3,udp,actions=output:3'),
];

const AFTERWARDS: Order[] = [
  ...order(
    'campus',
    EVERYWHERE,
    'add-flow cookie=0xc6,priority=19999,icmp,nw_dst=172.16.0.0/21,actions=output:4',
    'del-flows --strict priority=100,udp',
    'mod-port 3 flood',
  ),
  ...order(
    'lab',
    EVERYWHERE,
    'del-flows --strict priority=60,tcp,nw_src=10.0.0.0/16,tp_dst=25',
    'mod-flows --strict priority=30,udp,actions=output:2',
    'del-flows icmp,nw_dst=172.16.0.0/28',
  ),
  ...order('lab', [1, 3], 'mod-group group_id=7,type=all,bucket=output:3', 'del-groups group_id=4000000000'),
  ...order('web', [1, 3], 'del-meter meter=5'),
];

const PACKETS = [
  ...['0.1', '0.5', '1.99'].map((host) => `${NEARLY_EXACT.replaceAll('tp_', 'udp_')},nw_src=10.0.${host}`),
  'in_port=1,arp',
  'in_port=1,tcp,dl_vlan=7',
  'in_port=1,udp,dl_vlan=100',
  'in_port=1,tcp,dl_vlan=100',
  'in_port=4,tcp,nw_dst=10.0.0.2,tcp_dst=80',
  ...['0.1', '1.5', '1.6', '1.99', '3.1', '6.1'].map((host) => `in_port=1,udp,nw_src=10.0.${host}`),
  ...[22, 23, 24, 26].map((port) => `in_port=1,tcp,nw_src=10.0.0.1,tcp_dst=${port}`),
  ...[22, 23, 25, 53, 54, 55, 80].map((port) => `in_port=1,tcp,nw_src=10.0.1.5,tcp_dst=${port}`),
  ...[2, 3, 4, 5].map((host) => `in_port=1,tcp,nw_src=10.0.3.1,nw_dst=10.0.0.${host},tcp_dst=443`),
  ...['0.1', '3.1'].flatMap((host) => RUNGS.map((to) => `in_port=1,icmp,nw_src=10.0.${host},nw_dst=${to}`)),
];

export const PLAN: Plan = { switches: SWITCHES, guests: GUESTS, packets: PACKETS, afterwards: AFTERWARDS };

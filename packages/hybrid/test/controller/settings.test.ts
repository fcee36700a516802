import t from 'tap';
import { compilePolicy } from '@flowprism/policy';
import { HYBRID_SECTION } from '../../src/config/section.ts';
import { settingsOf } from '../../src/config/settings.ts';
import { mapOf } from '../../src/discovery/bridge-mib.ts';
import { readBpdu } from '../../src/discovery/frames.ts';
import { Survey } from '../../src/discovery/survey.ts';
import { HybridController } from '../../src/controller.ts';

function sliceWith(section: string) {
  const text = `controller: hybrid\nflowspace: [allow: all]\nhybrid:\n  ${section}\n`;
  return compilePolicy([{ file: 'h.yaml', bytes: Buffer.from(text) }], { sections: [HYBRID_SECTION] })
    .slices[0]!;
}

const path = (keys: string) => `paths: [{ from: 10.0.0.1, to: 10.0.0.2, ${keys} }]`;

t.test('a fault gives its place, its cause and the remedy', async (t) => {
  const faults: [string, RegExp][] = [
    ['paths: [{ from: 10.0.0.256, to: 10.0.0.2 }]', /^h.yaml:4:19: "10.0.0.256" is not an IPv4 address/],
    ['paths: [{ from: 10.0.0.1, to: 10.0.0.1 }]', /two different hosts/],
    ['paths: [{ from: 10.0.0.1, to: 224.0.0.1 }]', /no host's address/],
    [path('oneway: true'), /did you mean one_way/],
    [path('name: ../x'), /cannot name a path/],
    [path('via: [le1]'), /"le1" is no datapath id; .* declare it/],
    [`${path('via: [lel]')}\n  topology: { switches: [le1] }`, /did you mean le1/],
    [path('via: [{ in: 1 }]'), /a switch or a router/],
    [path('via: [{ router: 10.0.0.254 }]'), /add far_side/],
    [path('match: "tcp,udp"'), /^h.yaml:4:\d+: /],
    [path('match: arp'), /ARP itself cannot be steered/],
    [path('match: in_port=1'), /remove in_port/],
    [path('balance: hash'), /add backups/],
    [path('method: native, one_way: true'), /remove one_way/],
    [path('steer: arp, match: tcp'), /remove match or steer/],
    [path('label: tree, via: [1]'), /remove via and backups/],
    [path('backups: 8'), /at most 7/],
    [
      'paths: [{ name: a, from: 10.0.0.1, to: 10.0.0.2 }, { name: a, from: 10.0.0.1, to: 10.0.0.3 }]',
      /another path is named a/,
    ],
    ['topology: { switches: [a, b], links: [{ from: a, to: b }, { from: b, to: a }] }', /closes a loop/],
    ['topology: { switches: [a], links: [{ from: a, to: 0x1 }] }', /add port/],
    ['topology: { switches: ["12"] }', /reads as a datapath id/],
    ['topology: { hosts: [{ ip: 10.0.0.1, switch: a }] }', /declare "a"/],
    ['assets: [{ ip: 10.0.0.9, allow: 10.0.0.1/24 }]', /bits set beyond its length/],
    ['mac_prefix: "01:00"', /locally administered unicast/],
  ];
  for (const [section, message] of faults) t.throws(() => sliceWith(section), message, section);
});

t.test('datapath ids keep their written meaning, and unnamed paths get names', async (t) => {
  const { paths, macPrefix } = settingsOf(
    sliceWith(
      `mac_prefix: 02\n  paths:\n${['0x10', '16', '0000000000000010'].map((id) => `    - { from: 10.0.0.1, to: 10.0.0.2, via: [${id}] }`).join('\n')}`,
    ),
  );
  t.same(
    paths.map(({ name, routes }) => [name, (routes[0]![0] as { switch: string }).switch]),
    ['', '-2', '-3'].map((suffix) => [`10.0.0.1-10.0.0.2${suffix}`, '0000000000000010']),
  );
  t.same([...macPrefix], [2]);
});

t.test('saved state of version 1 opens, and one that cannot be read is never overwritten', async (t) => {
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const start = async (text: string) => {
    const store = {
      text,
      load: async () => store.text,
      save: async (next: string) => void (store.text = next),
    };
    const controller = new HybridController({ log, store });
    controller.configure(sliceWith('paths: []'));
    await controller.loaded;
    t.teardown(() => controller.close());
    return { controller, store };
  };
  const saved =
    '{"version":1,"switches":[],"hosts":[],"paths":[{"name":"a","from":"10.0.0.1","to":"10.0.0.2","backups":1}],"selected":[["a",1]]}';
  t.match((await start(saved)).controller.paths.status('a'), { origin: 'api', selected: 1 });
  for (const text of ['{"version":2}', '{"version":1,"pat', '{"version":1}', 'null']) {
    const { controller, store } = await start(text);
    await t.rejects(controller.save(), /cannot be read/);
    await controller.close();
    t.equal(store.text, text);
  }
});

t.test('BPDUs', async (t) => {
  const read = (hex: string) =>
    readBpdu({
      dst: 0,
      src: 0,
      ethType: 38,
      payload: Buffer.from(`424203${hex.replaceAll(' ', '')}`, 'hex'),
    });
  const body = '1000020000000001 00000004 8000020000000002 8001 0000 1400 0200 0f00';
  t.same(read(`0000 00 00 01 ${body}`), {
    root: '1000.02:00:00:00:00:01',
    cost: 4,
    bridge: '02:00:00:00:00:02',
    topologyChange: true,
  });
  t.match(read(`0000 02 02 3c ${body} 00`), { bridge: '02:00:00:00:00:02', topologyChange: false });
  t.match(read(`0000 03 02 3c ${body} 00 0040 ${'00'.repeat(55)} 8000020000000003 14`), {
    bridge: '02:00:00:00:00:03',
  });
  t.equal(
    read(`0000 00 00 01 ${body.replace('8000020000000002', '0'.repeat(16))}`),
    undefined,
    'nor do zeros',
  );
  t.equal(read('0000 00 80'), undefined, 'a notification names no bridge');
  t.equal(read(`0000 00 00 01 ${body}`.slice(0, -5)), undefined);
});

t.test('a change of cost inside an MST region is a change of the tree', async (t) => {
  const port = '0000000000000001:1';
  const survey = new Survey();
  survey.setPorts(port.slice(0, 16), [{ port: 1, config: 0, state: 0 }]);
  const changedAt = ['00004e20', '00004e20', '00009c40'].map((internalCost, now) => {
    const common = '424203 0000 03 02 3c 1000020000000001 00000004 8000020000000002 8001 0000 1400 0200 0f00';
    const hex = `${common} 00 0040 ${'00'.repeat(51)} ${internalCost} 8000020000000003 14`;
    survey.onBpdu(port, { payload: Buffer.from(hex.replaceAll(' ', ''), 'hex') }, now);
    return survey.stpChangedAt(port);
  });
  t.same(changedAt, [-Infinity, -Infinity, 2]);
});

t.test('BRIDGE-MIB tables give the links and the hosts', async (t) => {
  const port = (
    n: number,
    designatedBridge: string,
    designatedPort: number,
    state = 'forwarding' as const,
  ) => ({ port: n, state, designatedBridge, designatedPort });
  const reports = new Map([
    [
      'a',
      {
        address: 'A',
        ports: [port(1, 'A', 1), port(2, 'A', 2), port(3, 'A', 3)],
        learnt: new Map([
          [7, 1],
          [8, 3],
        ]),
      },
    ],
    [
      'b',
      {
        address: 'B',
        ports: [port(1, 'A', 1), { ...port(2, 'A', 2), state: 'blocked' as const }, port(3, 'B', 3)],
        learnt: new Map([
          [7, 3],
          [8, 1],
        ]),
      },
    ],
  ]);
  const { links, hosts } = mapOf(reports, new Map([['A', 'a']]));
  t.same(
    links,
    [false, true].map((blocked) => ({ a: 'b', b: 'a', blocked })),
  );
  t.same(Object.fromEntries(hosts), { 7: ['b'], 8: ['a'] });

  const learnt = new Map([
    [7, 3],
    [8, 1],
  ]);
  reports.set('a', { address: 'A', ports: [port(1, 'A', 3), port(2, 'A', 2), port(3, 'A', 1)], learnt });
  t.same(
    Object.fromEntries(mapOf(reports, new Map([['A', 'a']])).hosts),
    { 7: ['b'], 8: ['a'] },
    'also where an agent numbers its ports otherwise than the spanning tree',
  );
});

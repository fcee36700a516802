import assert from 'node:assert/strict';
import { compilePolicy, explain, parsePacket } from '@flowprism/policy';
import fc from 'fast-check';
import t from 'tap';
import { convertModel } from '../../packages/proxy/src/features/flowvisor/import/convert.ts';
import { sliceText } from '../../packages/proxy/src/features/flowvisor/import/drafts.ts';
import { importFile } from '../../packages/proxy/src/features/flowvisor/import/index.ts';
import { FlowVisorModel } from '../../packages/proxy/src/features/flowvisor/import/model.ts';

function policyOf({ drafts }) {
  return compilePolicy(
    drafts.map((draft) => ({ file: `${draft.name}.yaml`, bytes: Buffer.from(sliceText(draft)) })),
  );
}

function run(text, ports?) {
  const conversion = importFile({ file: 'in', bytes: Buffer.from(text) }, ports);
  const policy = policyOf(conversion);
  const who = (dpid, packet) => {
    const { owner, readers } = explain(policy, dpid.toString(16).padStart(16, '0'), parsePacket(packet));
    return [owner ?? '-', ...readers].join(' ');
  };
  return { policy, who, warnings: conversion.warnings.map(({ at, message }) => `${at.line}: ${message}`) };
}

const SCRIPT = `#!/bin/sh
set -e
FV="fvctl -f /etc/pw"; PORT=7001
$FV add-slice -f 500 --rate-limit=50 web tcp:localhost:\${PORT} 'Web Team <web@example.edu>' > /dev/null
sudo fvctl -n add-slice "../lab one" tcp:10.0.0.2 lab@example.edu --password="$SECRET" # a note
echo | fvctl -n add-slice old tcp:h:1 x && fvctl -n add-flowspace gone all 900 any old=7
fvctl -n add-flowspace web-in 10 100 \\
  in_port=3,dl_type=0x0800,nw_proto=6,tp_dst=80 web=7
fvctl -n add-flowspace -q 1,2 hosts -8000000000000000 100 nw_src=10.0.0.0/8 "../lab one=4"
fvctl -n add-flowspace vlans any 5 dl_vlan=10-12 web=4
fvctl -n update-flowspace -p 200 vlans
fvctl -n remove-slice old
fvctl -n list-slices
fvctl --passwd-file=pw createSlice tap tcp:h:2 t@example.edu
fvctl --passwd-file=pw addFlowSpace 00:00:00:00:00:00:00:10 300 tp_dst=53 "Slice:web=4,Slice:tap=2"
service flowvisor restart
`;

t.test('an fvctl script', async (t) => {
  const { policy, who, warnings } = run(SCRIPT);
  t.strictSame(
    policy.slices.map(({ name }) => name),
    ['lab-one', 'tap', 'web'],
  );
  t.match(policy.slice('web'), {
    contact: 'Web Team <web@example.edu>',
    controllers: [{ host: 'localhost', port: 7001 }],
    limits: { flows: 500, messagesPerSecond: 50 },
  });
  const http = 'in_port=3,tcp,nw_src=10.0.0.5,tp_dst=80';
  t.equal(who(16, http), 'web lab-one', 'ids are hexadecimal, and the later writer reads');
  t.equal(who(10, http), 'lab-one', 'it still writes elsewhere');
  t.strictSame(
    [9, 10, 12, 13].map((vlan) => who(1, `dl_vlan=${vlan},arp,nw_src=10.0.0.1`)),
    ['lab-one', 'web', 'web', 'lab-one'],
  );
  t.strictSame([who(16, 'udp,tp_dst=53'), who(16, 'udp6,tp_dst=53')], ['web tap', '-']);
  const expected = [
    /^4: .*500 flows/,
    /^5: the password/,
    /^5: .*renamed lab-one/,
    /^9: .*queues \(1, 2\)/,
    /^9: .*read-only there/,
    /^16: service/,
  ];
  t.match(warnings, expected);
  t.equal(warnings.length, expected.length);
  const saved = Buffer.from(`\ufeff${SCRIPT.replaceAll('\n', '\r\n')}`, 'utf16le');
  t.strictSame(run(saved).policy.slices, policy.slices);
});

t.test('a config.json', async (t) => {
  const rule = (id, wildcards, fields, slice_action) => ({
    id,
    dpid: 'all_dpids',
    priority: 10,
    wildcards,
    ...fields,
    slice_action,
    queue_id: [],
    forced_queue: -1,
  });
  const ALL = 0x3fffff;
  const config = {
    flowvisor: [{ listen_port: 6633, track_flows: false, db_version: 2 }],
    Slice: [
      { name: 'fvadmin', controller_hostname: 'none', controller_port: 0, passwd_crypt: 'abc' },
      { name: 'a', controller_hostname: 'h', controller_port: 1, max_flow_rules: -1, admin_status: true },
      { name: 'b', controller_hostname: 'h', controller_port: 2 },
      { name: 'off', controller_hostname: 'h', controller_port: 3, admin_status: false },
    ],
    FlowSpaceRule: [
      rule(9, ALL, {}, [{ b: 6 }]),
      rule(2, (ALL & ~(63 << 8)) | (8 << 8), { nw_src: 0xc0a80100 | 0 }, [{ a: 7 }]),
      rule(3, ALL & ~0x11, { dl_type: -31011, in_port: -2 }, [{ a: 4 }]),
      rule(1, ALL & ~2, { dl_vlan: 5, priority: 20 }, [{ fvadmin: 7 }]),
      rule(0, ALL, {}, [{ off: 4 }]),
    ],
    switches: [{ dpid: '00:00:00:00:00:00:00:01', limits: { a: { maximum_flow_mods: 40, rate_limit: 9 } } }],
  };
  const { policy, who, warnings } = run(JSON.stringify(config, null, '\t'));
  t.strictSame(
    policy.slices.map(({ name, enabled }) => `${name} ${enabled}`),
    ['a true', 'b true', 'off false'],
  );
  t.strictSame(policy.slice('a').limits, { flows: 40, messagesPerSecond: 9 });
  const packets = [
    'ip,nw_src=192.168.1.77',
    'ip,nw_src=192.168.2.1',
    'ipv6,in_port=local',
    'ipv6',
    'dl_vlan=5',
  ];
  t.strictSame(
    packets.map((packet) => who(1, packet)),
    ['a b', 'b', 'a b', 'b', '-'],
  );
  for (const word of [
    'listen_port',
    'track_flows',
    'passwords',
    'no slice may read',
    'differs between switches',
  ]) {
    t.match(warnings.join('\n'), word);
  }
  config.FlowSpaceRule[0].tp_dts = 80;
  t.throws(() => run(JSON.stringify(config)), /^in:1:\d+: unknown key tp_dts; did you mean tp_dst\?$/);
});

const XML = `<?xml version="1.0"?>
<flowspace_firewall stats_poll_interval="10">
  <switch name="core" dpid="10" flush_rules_on_connect="false"/>
  <slice name="red">
    <switch name="core" max_flows="10" flow_rate="5" packet_in_rate="100" tag_management="true">
      <port name="s1-eth1"><range start="-1" end="-1"/><range start="100" end="199"/></port>
      <port name="xe-0/0/1"><range start="7" end="7"/></port>
    </switch>
    <controller ip_address="127.0.0.1" ssl="true" port="6633"/>
  </slice>
</flowspace_firewall>`;

t.test('a FlowSpace Firewall file', async (t) => {
  const { policy, who, warnings } = run(XML);
  t.match(policy.slices, [
    { controllers: [{ kind: 'ssl' }], limits: { flows: 10, messagesPerSecond: 5, newFlowsPerSecond: 100 } },
  ]);
  const packets = ['in_port=1', 'in_port=1,dl_vlan=199', 'in_port=1,dl_vlan=7', 'in_port=4,dl_vlan=7'];
  t.strictSame(
    packets.map((packet) => who(16, packet)),
    ['red', 'red', '-', '-'],
  );
  t.equal(who(10, 'in_port=1'), '-');
  t.match(warnings, [
    /^2: stats_poll/,
    /^4: .*flow_rate/,
    /^5: tag_management/,
    /^5: .*s1-eth1 as 1/,
    /^7: .*--port core:xe-0\/0\/1=/,
  ]);
  t.equal(run(XML, new Map([['xe-0/0/1', 4]])).who(16, packets[3]), 'red');
});

t.test('what cannot be read is a fault at its line', async (t) => {
  const slice = 'fvctl add-slice a tcp:h:1 x\n';
  const cases = [
    ['', /^in:1:1: no slice is defined/],
    [`${slice}${slice}`, /^in:2:1: there is already a slice/],
    [
      `${slice}fvctl add-flowspace f 1 1 tp_dts=80 a=4`,
      /^in:2:1: unknown match field tp_dts; did you mean tp_dst/,
    ],
    [`${slice}fvctl add-flowspace f 1 1 any b=4`, /^in:2:1: there is no slice named b/],
    [`${slice}fvctl add-flowspace f 1 1 "" a=4`, /^in:2:1: "" is not understood/],
    [`${slice}fvctl add-flowspace f 1 any a=4`, /^in:2:1: add-flowspace has 4 arguments/],
    [`${slice}fvctl add-flowspace f $(cat id) 1 any a=4`, /^in:2:1: .*does not set/],
    [`${slice}for i in 1 2; do fvctl list-slices; done`, /^in:2:1: only a shell/],
    [`${slice}fvctl add-flowspce`, /^in:2:1: .*did you mean add-flowspace/],
    [`${slice}fvctl "add`, /^in:2:1: a quote is not closed/],
    [`A=xxxxxxxx\n${'A=$A$A$A\n'.repeat(50)}`, /longer than 4096/],
    ['{"Slice": [', /^in:1:\d+: bad YAML/],
    [XML.replace('</port>', ''), /^in:\d+:\d+: bad XML/],
    [XML.replace('"199"', '"5000"'), /^in:6:\d+: 100 to 5000 is not a range/],
    [XML.replace('"core" max', '"croe" max'), /^in:5:5: unknown switch croe; did you mean core/],
    ['<!DOCTYPE a [<!ENTITY b "c">]><a/>', /entities are not read/],
    [`${'<a>'.repeat(5000)}${'</a>'.repeat(5000)}`, /^in:1:1: bad XML/],
  ];
  for (const [text, message] of cases) t.throws(() => run(text), message, String(message));
});

t.test("each packet goes to the first writer of FlowVisor's first matching rule", async () => {
  const names = ['a', 'b', 'c'];
  const match = fc.record(
    {
      in_port: fc.constantFrom(1, 2),
      nw_src: fc.constantFrom('10.0.0.0/8', '10.1.0.0/16', '10.1.0.1'),
      tp_dst: fc.constantFrom(22, 80),
    },
    { requiredKeys: [] },
  );
  const action = fc.record({ slice: fc.constantFrom(...names), permission: fc.constantFrom(4, 6, 7) });
  const rule = fc.record({
    dpid: fc.constantFrom('all', '0000000000000001'),
    priority: fc.nat(2),
    match,
    actions: fc.array(action, { maxLength: 2 }),
  });
  const within = { '10.0.0.0/8': /^10\./, '10.1.0.0/16': /^10\.1\./, '10.1.0.1': /^10\.1\.0\.1$/ };
  const packets = [1, 2].flatMap((port) =>
    ['9.0.0.1', '10.0.0.1', '10.1.0.1', '10.1.0.2'].flatMap((host) =>
      [22, 80].map((service) => ({
        port,
        host,
        service,
        key: parsePacket(`in_port=${port},tcp,nw_src=${host},tp_dst=${service}`),
      })),
    ),
  );
  const property = fc.property(fc.array(rule, { minLength: 3 }), (rules) => {
    const model = new FlowVisorModel();
    for (const name of names) model.addSlice({ name, host: 'h', port: 1 });
    for (const each of rules) model.addRule(each);
    const policy = policyOf(convertModel(model));
    for (const dpid of ['0000000000000001', '0000000000000002']) {
      for (const { port, host, service, key } of packets) {
        const first = rules
          .toSorted((a, b) => b.priority - a.priority)
          .find(
            ({ dpid: on, match: { in_port = port, tp_dst = service, nw_src } }) =>
              [dpid, 'all'].includes(on) &&
              in_port === port &&
              tp_dst === service &&
              (within[nw_src]?.test(host) ?? true),
          );
        assert.equal(policy.on(dpid).classify(key)?.owner?.name, first?.actions[0]?.slice);
      }
    }
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});

/* What no real switch here can show: buffers, rejections, floods of stale messages, and each hole that FlowVisor has. */
import {
  FlowCommand,
  FlowFlag,
  flowMod,
  Match,
  MeterFlag,
  NO_BUFFER,
  OF10,
  OF13,
  output,
  packetOut,
  Port,
  PortConfig,
} from '@flowprism/openflow';
import t from 'tap';
import { ALL, frame, LAYOUTS, match, portDesc, Rig } from '../rig.ts';

const WEB = { priority: 10, flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.2', '10.0.0.4'] } }] };
const WEB_PACKET = 'in_port=1,tcp,nw_src=10.0.0.1,tp_dst=80';
const OTHER_PACKET = 'in_port=1,tcp,nw_src=10.9.9.9,tp_dst=80';
const rule = (text, actions, fields = {}) =>
  flowMod({ match: text ? match(text) : Match.ALL, instructions: { apply: actions }, ...fields });
const of = (type, messages) => messages.filter((message) => message.type === type);

for (const [name, layout] of Object.entries(LAYOUTS)) {
  t.test(name, async (t) => {
    const start = (slices = { web: WEB, rest: ALL }, options = {}) => {
      const rig = new Rig(slices, { ...layout, ...options });
      return [rig, ...Object.keys(slices).map((slice) => rig.guest(slice, OF10))];
    };

    t.test('a buffer is used once, and only by the slice whose packet it holds', async (t) => {
      const [rig, web, rest] = start();
      rig.packetIn(WEB_PACKET, { bufferId: 7 });
      t.match(web.take(), [{ type: 'packetIn', bufferId: 7 }]);
      const out = packetOut({ bufferId: 7, inPort: 1, actions: [output(2)] });
      t.same(
        rest.errors(out, rule('tcp', [output(2)], { bufferId: 7 })),
        Array(2).fill('badRequest.bufferUnknown'),
      );
      t.notOk(rig.sent().some((message) => message.bufferId === 7));
      t.same(web.errors(out, out), ['badRequest.bufferUnknown']);
      t.equal(rig.sent().filter((message) => message.bufferId === 7).length, 1);

      rig.packetIn(WEB_PACKET, { bufferId: 7 });
      rig.packetIn(OTHER_PACKET, { bufferId: 7 });
      t.same(web.errors(out), ['badRequest.bufferUnknown'], 'the switch has reused the id for another slice');
    });

    t.test(
      'a miss reaches a 1.3 guest once it has a table-miss rule, even one that crossed the rule',
      async (t) => {
        const [rig] = start();
        const modern = rig.guest('web', OF13);
        rig.packetIn(WEB_PACKET);
        t.same(modern.send(rule('', [output(Port.CONTROLLER)], { priority: 0, cookie: 6n })), []);
        rig.packetIn(WEB_PACKET);
        t.match(modern.take(), [{ type: 'packetIn', reason: 0, cookie: 6n }]);
      },
    );

    t.test('a buffered packet is cut to the length that each guest asked for', async (t) => {
      const [rig, web] = start();
      web.send({ type: 'setConfig', flags: 0, missSendLen: 20 });
      rig.packetIn(WEB_PACKET, { bufferId: 1 });
      rig.packetIn(WEB_PACKET);
      const { length } = frame(WEB_PACKET);
      t.same(
        web.take().map(({ data, totalLen }) => [data.length, totalLen]),
        [
          [20, length],
          [length, length],
        ],
      );
      t.same(rig.sent(), [], 'SET_CONFIG never reaches the switch');
    });

    t.test("a broad low slice cannot add, change or delete in a higher one's space", async (t) => {
      const [rig, web, rest] = start();
      web.send(rule('tcp', [output(2)]));
      const before = web.flows();
      const hit = () => rig.lookUp(WEB_PACKET);
      const entry = hit();
      t.same(rest.errors(rule('ip,nw_src=10.0.0.1', [output(3)])), ['flowModFailed.eperm']);
      rest.send(rule('', [], { priority: 0xffff }), rule('', [output(3)], { command: FlowCommand.MODIFY }));
      t.same(hit(), entry);
      rest.send(flowMod({ command: FlowCommand.DELETE }));
      t.same(hit(), entry);
      t.same(web.flows(), before);
    });

    t.test('nothing unchecked reaches the switch', async (t) => {
      const topology = [{ switch: 'all', ports: [1, 2] }];
      const [rig, web] = start({ web: { ...WEB, topology }, rest: ALL });
      const out = (packet, actions, fields) => packetOut({ data: frame(packet), actions, ...fields });
      const vendor = { type: 'experimenter', experimenter: 0x2320, data: Buffer.alloc(8) };
      const steal = { type: 'setField', field: 'ipv4_src', value: 0x0a090909n };
      const refused = [
        [{ ...vendor, subtype: 12 }, 'badRequest.badExperimenter'],
        [rule('tcp', [vendor]), 'badAction.badExperimenter'],
        [rule('tcp', [output(Port.TABLE)]), 'badAction.badOutPort'],
        [rule('tcp', [output(Port.NORMAL)]), 'badAction.badOutPort'],
        [rule('tcp', [output(Port.LOCAL)]), 'badAction.badOutPort'],
        [rule('tcp', [output(3)]), 'badAction.badOutPort'],
        [rule('tcp', [{ type: 'enqueue', port: 1, queueId: 3 }]), 'badAction.badQueue'],
        [rule('tcp', [steal, output(2)]), 'badAction.eperm'],
        [out(WEB_PACKET, [steal, output(Port.TABLE)], { inPort: 1 }), 'badAction.eperm'],
        [out('dl_type=0x88cc', [output(3)]), 'badAction.badOutPort'],
      ];
      for (const [message, kind] of refused) t.same(web.errors(message), [kind]);
      const cutShort = packetOut({ data: frame(WEB_PACKET).subarray(0, 30), actions: [output(2)] });
      const strays = [out(OTHER_PACKET, [output(2)]), out(OTHER_PACKET, [output(Port.TABLE)]), cutShort];
      t.equal(web.errors(...strays, out(WEB_PACKET, [output(2)], { inPort: 3 })).length, 4);
      t.same(rig.sent(), []);
    });

    t.test('a port that the slice has for one VLAN is judged with the outgoing header', async (t) => {
      const [rig, guest] = start({
        a: { flowspace: [{ allow: { in_port: [1, 2] } }, { allow: { in_port: 3, vlan_vid: 100 } }] },
      });
      t.same(guest.errors(rule('in_port=1', [output(3)])), ['badAction.badOutPort']);
      t.same(guest.errors(rule('in_port=1,dl_vlan=200', [output(3)])), ['badAction.badOutPort']);
      t.same(guest.errors(rule('in_port=1,dl_vlan=100', [output(3)])), []);
      t.same(guest.errors(rule('in_port=2', [{ type: 'setVlanVid', value: 100 }, output(3)])), []);
      rig.sent();
      const flood = (packet) => packetOut({ inPort: 1, data: frame(packet), actions: [output(Port.FLOOD)] });
      guest.send(flood('dl_vlan=100,arp'), flood('dl_vlan=200,arp'));
      t.same(
        rig.sent().map(({ actions }) => actions.map(({ port }) => port)),
        [[2, 3], [2]],
      );
    });

    t.test('port settings change one slice, and only by their masked bits', async (t) => {
      const [rig, web, rest] = start();
      const { NO_FLOOD, PORT_DOWN } = PortConfig;
      const mod = (port, config, mask) => ({
        type: 'portMod',
        port,
        mac: portDesc(port).mac,
        config,
        mask,
        advertise: 0,
      });
      t.match(web.send(mod(2, NO_FLOOD | PORT_DOWN, NO_FLOOD)), [
        { type: 'portStatus', port: { port: 2, config: NO_FLOOD } },
      ]);
      web.send(mod(3, PORT_DOWN, PORT_DOWN));
      t.same(rest.take(), []);
      t.same(of('portMod', rig.sent()), []);
      const flood = (packet) => packetOut({ inPort: 1, data: frame(packet), actions: [output(Port.FLOOD)] });
      web.send(flood(WEB_PACKET));
      rest.send(flood(OTHER_PACKET));
      t.same(
        rig.sent().map(({ actions }) => actions.map(({ port }) => port)),
        [[4], [2, 3, 4]],
      );
      t.same(
        rig.lookUp(WEB_PACKET.replace('in_port=1', 'in_port=3')).instructions.goto,
        undefined,
        'its packets are dropped',
      );
      rig.start();
      t.match(
        rig.guest('web', OF10).send({ type: 'featuresRequest' })[0].ports[1],
        { config: NO_FLOOD },
        'after a restart too',
      );
    });

    t.test(
      'if the switch rejects one piece, the rest is undone and the guest gets its own message back',
      async (t) => {
        const [rig, web] = start();
        const held = new Set(rig.table.keys());
        let adds = 0;
        rig.reject = ({ command }) =>
          command === FlowCommand.ADD && ++adds === (name === 'pipeline' ? 1 : 2)
            ? 'flowModFailed.tableFull'
            : undefined;
        const [error, ...more] = web.send(rule('tcp', [output(2)], { xid: 0xabcd, cookie: 5n }));
        t.match(error, { type: 'error', kind: 'flowModFailed.tableFull', xid: 0xabcd });
        t.match(web.decode(error.data), [{ type: 'flowMod', xid: 0xabcd, cookie: 5n }]);
        t.same([more, web.flows(), rig.usage('web').flows], [[], [], 0]);
        t.same(new Set(rig.table.keys()), held);
      },
    );

    t.test('a rejected replacement brings back the rule that it replaced', async (t) => {
      const [rig, web] = start();
      web.send(rule(WEB_PACKET, [output(2)]));
      rig.reject = ({ instructions }) =>
        instructions?.apply?.[0]?.port === 3 ? 'badAction.badOutPort' : undefined;
      t.same(web.errors(rule(WEB_PACKET, [output(3)])), ['badAction.badOutPort']);
      t.match(web.flows(), [{ instructions: { apply: [{ port: 2 }] } }]);
      t.equal(rig.usage('web').flows, 1);
    });

    t.test("a slice that sends a great deal does not push out another's xids", async (t) => {
      const [rig, web, rest] = start();
      rig.reject = ({ instructions }) =>
        instructions?.apply?.[0]?.port === 3 ? 'flowModFailed.tableFull' : undefined;
      web.write(rule(WEB_PACKET, [output(3)], { xid: 1 }));
      for (let i = 0; i < 3000; i++) rest.write(rule(OTHER_PACKET, [output(2)], { xid: 1 }));
      t.match(web.send(), [{ type: 'error', xid: 1 }]);
      t.same(rest.send(), []);
    });

    t.test('flow-removed messages for unknown flows leave nothing behind', async (t) => {
      const [rig, web] = start();
      web.send(rule(WEB_PACKET, [output(2)], { flags: FlowFlag.SEND_FLOW_REM }));
      const entry = rig.lookUp(WEB_PACKET, name === 'pipeline' ? 1 : 0) ?? [...rig.table.values()].at(-1);
      const { store } = rig.tables('web').rules;
      const [bytes, journal] = [store.bytes, rig.sink.batches.length];
      for (let i = 1; i <= 2000; i++) {
        rig.emit({
          ...entry,
          type: 'flowRemoved',
          reason: i % 3,
          cookie: entry.cookie + BigInt(i),
          match: entry.match.with('tcp_src', i),
        });
      }
      rig.advance(5000);
      t.same(
        [web.take(), rig.usage('web').flows, store.bytes, rig.sink.batches.length],
        [[], 1, bytes, journal],
      );
    });

    t.test('a read-only slice sees, cannot write, and costs the owner nothing when it is away', async (t) => {
      const [rig, web, monitor] = start({ web: WEB, monitor: { flowspace: [{ 'read-only': 'all' }] } });
      web.send(rule('udp', [output(2)], { cookie: 9n }));
      rig.packetIn(WEB_PACKET, { bufferId: 3 });
      t.match(monitor.take(), [{ type: 'packetIn', bufferId: NO_BUFFER }]);
      t.match(monitor.flows(), [{ cookie: 9n }]);
      rig.sent();
      t.equal(
        monitor.errors(rule('tcp', []), packetOut({ data: frame(WEB_PACKET), actions: [output(1)] })).length,
        2,
      );
      monitor.send(flowMod({ command: FlowCommand.DELETE }));
      monitor.leave();
      for (let i = 0; i < 500; i++) rig.packetIn(WEB_PACKET);
      t.same(rig.sent(), []);
      t.equal(web.take().length, 501);
    });

    t.test('a probe goes back to its sender alone; without our tag it falls back to flowspace', async (t) => {
      const [rig, web, rest] = start();
      const probe = frame('dl_type=0x88cc,dl_dst=01:23:20:00:00:01');
      web.send(packetOut({ data: probe, actions: [output(1)] }));
      const [{ data: tagged }] = rig.sent();
      const arrive = (data) =>
        rig.emit({
          type: 'packetIn',
          bufferId: NO_BUFFER,
          totalLen: data.length,
          inPort: 2,
          reason: 1,
          tableId: 0,
          cookie: 0n,
          context: Match.ALL,
          data,
        });
      arrive(tagged);
      t.same([web.take().map(({ data }) => data), rest.take()], [[probe], []]);
      t.match(rig.events.at(-1), { type: 'probe', from: { port: 1 }, to: { port: 2 } });
      const foreign = Buffer.from(tagged);
      foreign[foreign.length - 6] ^= 1;
      for (const data of [foreign, probe]) arrive(data);
      t.same([web.take(), rest.take().map(({ data }) => data)], [[], [foreign, probe]]);
    });

    t.test('a reply whose parts are filtered still ends, and has the xid of whoever asked', async (t) => {
      const [rig, web] = start({ web: { ...WEB, topology: [{ switch: 'all', ports: [1] }] } });
      const counters =
        'rxPackets txPackets rxBytes txBytes rxDropped txDropped rxErrors txErrors rxFrameErrors rxOverruns rxCrcErrors collisions';
      const stats = (port) => ({
        port,
        durationSec: 0,
        durationNsec: 0,
        ...Object.fromEntries(counters.split(' ').map((key) => [key, 0n])),
      });
      rig.answer = () => [[2], [1], [3, 4]].map((ports) => ({ kind: 'port', entries: ports.map(stats) }));
      const ask = (xid, body) => ({ type: 'statsRequest', xid, more: false, body });
      const replies = web.send(
        ask(5, { kind: 'port', port: Port.ANY }),
        ask(6, { kind: 'desc' }),
        ask(7, { kind: 'desc' }),
      );
      t.same(replies.map(({ xid, more }) => [xid, more]).sort(), [
        [5, false],
        [6, false],
        [7, false],
      ]);
      t.same(
        replies.find(({ xid }) => xid === 5).body.entries.map(({ port }) => port),
        [1],
      );
    });
  });
}

t.test('on flat, a rule that becomes three entries releases its buffer once, after all three', async (t) => {
  const rig = new Rig({ web: WEB }, LAYOUTS['flat 1.0']);
  const web = rig.guest('web');
  rig.packetIn(WEB_PACKET, { bufferId: 7 });
  web.send(rule('tcp', [output(2)], { bufferId: 7 }));
  t.same(
    rig.sent().map(({ type, bufferId }) => [type, bufferId]),
    [...Array(3).fill(['flowMod', NO_BUFFER]), ['packetOut', 7]],
  );
});

t.test('a port for one VLAN stays so behind a goto, whatever the slice may rewrite', async (t) => {
  const flowspace = [{ allow: { vlan_vid: 100 } }, { allow: { in_port: 1, vlan_vid: 200 } }];
  const guest = new Rig({ a: { flowspace, rewrites: 'anywhere' } }, LAYOUTS.pipeline).guest('a');
  const retag = (vid) => ({ type: 'setField', field: 'vlan_vid', value: BigInt(0x1000 + vid) });
  const goesOn = (vid) =>
    flowMod({ match: match('in_port=2,dl_vlan=100'), instructions: { apply: [retag(vid)], goto: 1 } });
  t.same(guest.errors(rule('in_port=2', [output(3)], { tableId: 1 }), goesOn(100)), []);
  t.same(guest.errors(goesOn(200)), ['badAction.eperm']);
});

t.test(
  "a group does not take a packet-out to another's controller, whatever the slice may rewrite",
  async (t) => {
    const facts = { groups: { maxGroups: [99, 99, 99, 99] } };
    const guest = new Rig(
      { web: { ...WEB, rewrites: 'anywhere' }, rest: ALL },
      { ...LAYOUTS.pipeline, facts },
    ).guest('web');
    const steal = { type: 'setField', field: 'ipv4_src', value: 0x0a090909n };
    const group = (groupId, ...actions) => {
      const buckets = [{ weight: 0, watchPort: Port.ANY, watchGroup: Port.ANY, actions }];
      return { type: 'groupMod', command: 0, groupType: 0, groupId, buckets };
    };
    const to = (groupId) => ({ type: 'group', groupId });
    const out = (...actions) => packetOut({ inPort: 1, data: frame(WEB_PACKET), actions });
    const up = output(Port.CONTROLLER);
    t.same(guest.errors(group(1, up), group(2, steal, to(1)), group(3, steal, output(2))), []);
    t.same(guest.errors(out(to(1)), out(steal, to(3))), []);
    t.same(guest.errors(out(steal, to(1)), out(to(2))), Array(2).fill('badAction.eperm'));
  },
);

t.test('on flat, 48 ports by 4,000 VLANs stay symbolic', async (t) => {
  const slice = {
    topology: [{ switch: 'all', ports: ['1-48'] }],
    flowspace: [{ allow: { vlan_vid: '1-4000' } }],
  };
  const rig = new Rig({ a: slice }, LAYOUTS['flat 1.0']);
  t.same(rig.guest('a').errors(rule('in_port=3,dl_vlan=77', [output(2)])), []);
  t.ok(rig.policy.on(rig.facts.dpid).entries.length < 24);
  t.equal(rig.table.size, 3, 'two for probes, and the rule');
});

t.test('what a 1.0 switch cannot tell apart, the proxy forwards for the right slice', async (t) => {
  const rig = new Rig(
    { six: { priority: 1, flowspace: [{ allow: { ipv6_src: '2001:db8::/32' } }] }, rest: ALL },
    LAYOUTS['flat 1.0'],
  );
  rig.guest('six').send(rule('', [output(2)]));
  rig.guest('rest').send(rule('', [output(3)]));
  rig.sent();
  const packets = ['2001:db8::1', '2001:db9::1'].map((source) => `in_port=1,ipv6,ipv6_src=${source}`);
  t.match(rig.lookUp(packets[0]).instructions.apply, [{ port: Port.CONTROLLER }]);
  for (const packet of packets) rig.packetIn(packet, { reason: 1 });
  t.same(
    rig.sent().map(({ actions }) => actions.map(({ port }) => port)),
    [[2], [3]],
  );
  t.match(rig.driver.shortfalls(), [{ limit: 'hardware' }]);
});

t.test('a 1.3 guest on a 1.0 switch has one table, and clear errors', async (t) => {
  const guest = new Rig({ a: ALL }, LAYOUTS['flat 1.0']).guest('a', OF13);
  t.match(guest.send({ type: 'featuresRequest' }), [{ tables: 1 }]);
  const bands = [{ type: 'drop', rate: 1, burst: 0 }];
  t.same(
    guest.errors(
      flowMod({ tableId: 1 }),
      flowMod({ instructions: { goto: 1 } }),
      rule('ipv6,ipv6_dst=::1', []),
      rule('ip', [{ type: 'decNwTtl' }]),
      { type: 'groupMod', command: 0, groupType: 0, groupId: 1, buckets: [] },
      { type: 'meterMod', command: 0, flags: MeterFlag.KBPS, meterId: 1, bands },
    ),
    [
      'flowModFailed.badTableId',
      'badInstruction.badTableId',
      'badMatch.badField',
      'badAction.badType',
      'groupModFailed.outOfGroups',
      'meterModFailed.outOfMeters',
    ],
  );
});

/* What each well-known controller depends on, as a scripted guest on real Open vSwitch. */
import {
  ALL_QUEUES,
  buildFrame,
  encode,
  FlowCommand,
  FlowFlag,
  flowMod,
  Group,
  keyOf,
  Match,
  Meter,
  MeterFlag,
  OF10,
  OF13,
  output,
  packetOut,
  Port,
  PortConfig,
  Role,
} from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { connectGuest, needs, startOvs, startProxy } from '../support/index.ts';

const SLICES = {
  lab: { priority: 1, flowspace: [{ allow: { ip: '10.1.0.0/16' } }] },
  campus: { flowspace: [{ allow: 'all' }] },
};
const frame = (text) => buildFrame(parsePacket(text));
const LAB_PACKET = frame('tcp,nw_src=10.1.0.1,nw_dst=10.1.0.2');
const CAMPUS_PACKET = frame('tcp,nw_src=10.2.0.1,nw_dst=10.2.0.2');
const IP = Match.ALL.with('eth_type', 0x800);
const LLDP = Match.ALL.with('eth_type', 0x88cc);
const toController = (fields, maxLen) =>
  flowMod({ instructions: { apply: [output(Port.CONTROLLER, maxLen)] }, ...fields });
const deleteAll = flowMod({ command: FlowCommand.DELETE, tableId: 0xff });
const LAYOUTS = [
  { dpid: 1, name: 'pipeline', openflow: ['1.3'] },
  { dpid: 2, name: 'flat 1.3', openflow: ['1.3'] },
  { dpid: 3, name: 'flat 1.0', openflow: ['1.0'] },
];

t.test('controllers find what they depend on', needs('ovs'), async (t) => {
  const proxy = await startProxy(t, {
    slices: SLICES,
    config: { switches: [{ switch: 2, strategy: 'flat' }] },
  });
  const ovs = await startOvs(t);
  await ovs.disableCache();
  for (const { dpid, name, openflow } of LAYOUTS) {
    const bridge = await ovs.addSwitch(`s${dpid}`, { dpid, openflow, ports: 4, controllers: [proxy.target] });
    await bridge.link(3, bridge, 4);
    const host = await bridge.plug(2);
    const test = (title, body) =>
      t.test(`${name}: ${title}`, async (t) => {
        const guest = (slice, version) => connectGuest(t, proxy, slice, dpid, version);
        for (const slice of Object.keys(SLICES)) await (await guest(slice)).apply(deleteAll);
        await body(t, guest);
      });
    const hear = async (peer, packet) => {
      await bridge.receive(1, packet);
      return peer.next('packetIn', ({ data }) => data.equals(packet));
    };

    await test('Ryu and os-ken', async (t, guest) => {
      const [lab, campus] = [await guest('lab'), await guest('campus')];
      const probe = Buffer.concat([
        buildFrame(keyOf(LLDP)).subarray(0, 14),
        Buffer.from('twenty-seven bytes of probe'),
      ]);
      const rules = [
        toController({ priority: 0 }),
        toController({ priority: 0xffff, match: LLDP, cookie: 7n }, probe.length),
      ];
      t.same(await lab.apply(...rules), [], 'a probe rule is taken whatever the flowspace');
      await campus.apply(...rules);
      t.match(await hear(lab, LAB_PACKET), {
        reason: 0,
        tableId: 0,
        cookie: 0n,
        inPort: 1,
        context: { span: 0 },
      });
      lab.send(packetOut({ data: probe, actions: [output(3)] }));
      t.match(await lab.next('packetIn', ({ inPort }) => inPort === 4), {
        data: probe,
        totalLen: probe.length,
        cookie: 7n,
        reason: 1,
      });
      t.same(await lab.apply({ ...deleteAll, bufferId: 0 }), []);
      t.same([await lab.flows(), (await campus.flows()).length, campus.inbox], [[], 2, []]);
    });

    await test('POX', async (t, guest) => {
      const [lab, modern] = [await guest('lab', OF10), await guest('lab', OF13)];
      lab.send(deleteAll);
      t.same(await lab.request({ type: 'barrierRequest', xid: 0x80000001 }), {
        type: 'barrierReply',
        xid: 0x80000001,
      });
      t.match(await hear(lab, LAB_PACKET), { reason: 0 });
      await modern.barrier();
      t.same(modern.inbox, [], 'a miss is dropped for 1.3');
      t.same(await lab.apply(packetOut({ inPort: 1, data: LAB_PACKET })), []);

      const { ports } = await lab.request({ type: 'featuresRequest' });
      const { mac } = ports.find(({ port }) => port === 2);
      const noFlood = (config) => ({
        type: 'portMod',
        port: 2,
        mac,
        config,
        mask: PortConfig.NO_FLOOD,
        advertise: 0,
      });
      await lab.apply(
        flowMod({ match: Match.ALL.with('in_port', 1), instructions: { apply: [output(Port.FLOOD)] } }),
      );
      const outputs = async () =>
        (await bridge.trace('in_port=1,tcp,nw_src=10.1.0.1')).match(/Datapath actions: (.*)/)[1].split(',')
          .length;
      const all = await outputs();
      await lab.apply(noFlood(PortConfig.NO_FLOOD));
      t.equal(await outputs(), all - 1, 'an installed flood follows NO_FLOOD');
      await lab.apply(noFlood(0));
    });

    await test('a learning switch whose ARP rule has no addresses is narrowed to its prefix', async (t, guest) => {
      const lab = await guest('lab', OF10);
      t.same(
        await lab.apply(
          flowMod({ match: Match.ALL.with('eth_type', 0x806), instructions: { apply: [output(2)] } }),
        ),
        [],
      );
      const [ours, theirs] = ['10.1.0.1', '10.2.0.1'].map((address) =>
        frame(`arp,arp_spa=${address},arp_tpa=${address}`),
      );
      await bridge.receive(1, theirs);
      await bridge.receive(1, ours);
      await host.next((seen) => seen.equals(ours));
      t.notOk(host.frames.some((seen) => seen.equals(theirs)));
    });

    await test("a low slice's drop-all leaves the higher one its misses", async (t, guest) => {
      const [lab, campus] = [await guest('lab', OF10), await guest('campus', OF10)];
      await campus.apply(flowMod({ priority: 0xffff }));
      t.match(await hear(lab, LAB_PACKET), { reason: 0 });
    });

    await test('a 1.0 rule with an address and no ethertype matches all that the slice owns, and no more', async (t, guest) => {
      const lab = await guest('lab', OF10);
      const bytes = encode(
        OF10,
        flowMod({ match: IP.with('ipv4_dst', 0x0a010009), instructions: { apply: [output(2)] } }),
      );
      const DL_TYPE_WILD = 1 << 4;
      bytes.writeUInt32BE(bytes.readUInt32BE(8) | DL_TYPE_WILD, 8);
      lab.socket.write(bytes);
      await lab.barrier();
      t.match(await bridge.trace('in_port=1,arp,arp_spa=10.1.0.1'), /output:2/);
      t.notMatch(await bridge.trace('in_port=1,arp,arp_spa=10.2.0.1'), /output:2/);
    });

    await test('Faucet', async (t, guest) => {
      const [campus, listener] = [await guest('campus'), await guest('campus')];
      const nothing = { type: 'setAsync', packetIn: [0, 0], portStatus: [0, 0], flowRemoved: [0, 0] };
      const groups = { type: 'groupMod', command: 2, groupType: 0, groupId: Group.ALL, buckets: [] };
      const meters = { type: 'meterMod', command: 2, flags: 0, meterId: Meter.ALL, bands: [] };
      t.same(
        await campus.apply({ type: 'setConfig', flags: 0, missSendLen: 0 }, nothing, groups, meters),
        [],
      );
      const tableId = name === 'pipeline' ? 3 : 0;
      const tag = [
        { type: 'pushVlan', ethType: 0x8100 },
        { type: 'setField', field: 'vlan_vid', value: 0x1064n },
      ];
      const untagged = Match.ALL.with('vlan_vid', 0);
      const earlier = [
        flowMod({ match: untagged, instructions: { apply: tag, goto: 1 } }),
        flowMod({
          tableId: 1,
          match: Match.ALL.with('vlan_vid', 0x1064),
          instructions: { apply: [{ type: 'popVlan' }], goto: 3 },
        }),
      ];
      t.same(
        await campus.apply(...earlier.slice(0, tableId), toController({ tableId, cookie: 0x5adc15c0n }, 128)),
        [],
      );
      t.match(await hear(listener, CAMPUS_PACKET), { reason: 1, cookie: 0x5adc15c0n, tableId });
      await campus.barrier();
      t.same(campus.inbox, []);
    });

    await test('Floodlight', async (t, guest) => {
      const [first, second] = [await guest('lab', OF10), await guest('lab', OF13)];
      const ports = await second.request({ type: 'statsRequest', more: false, body: { kind: 'portDesc' } });
      t.same([ports.more, ports.body.entries.length], [false, 5]);
      first.send({ type: 'setConfig', flags: 1, missSendLen: 0xffff });
      t.match(await first.request({ type: 'getConfigRequest' }), { flags: 1, missSendLen: 0xffff });
      t.match(await second.request({ type: 'getConfigRequest' }), { flags: 0, missSendLen: 128 });
      t.match(await first.request({ type: 'roleRequest', role: Role.MASTER, generation: 0n }), {
        role: Role.MASTER,
      });
      const probe = frame('dl_type=0x8942,dl_dst=ff:ff:ff:ff:ff:ff');
      first.send(packetOut({ inPort: Port.ANY, data: probe, actions: [output(3)] }));
      t.match(await first.next('packetIn', ({ inPort }) => inPort === 4), { data: probe });
    });

    await test('ONOS and OpenDaylight', async (t, guest) => {
      const [lab, standby, campus] = [await guest('lab'), await guest('lab'), await guest('campus')];
      const role = (peer, generation) => peer.request({ type: 'roleRequest', role: Role.MASTER, generation });
      await role(standby, 5n);
      t.match(await role(lab, 6n), { role: Role.MASTER, generation: 6n });
      t.match(await role(standby, 5n), { kind: 'roleRequestFailed.stale' });
      t.match(await role(campus, 1n), { role: Role.MASTER, generation: 1n }, 'generations are per slice');
      t.match(await standby.apply(flowMod()), [{ kind: 'badRequest.isSlave' }]);

      const written = {
        match: IP,
        priority: 40_000,
        cookie: 0x10000abcdn,
        idleTimeout: 600,
        hardTimeout: 900,
        flags: FlowFlag.SEND_FLOW_REM,
        instructions: { apply: [output(Port.FLOOD, 0), output(Port.CONTROLLER, 99)] },
      };
      await lab.apply(flowMod(written));
      const [{ match, ...read }] = await lab.flows();
      t.ok(match.equals(IP));
      t.hasStrict(read, { ...written, match: undefined });

      const { hardware, manufacturer } = await lab.stats({ kind: 'desc' });
      t.notMatch(hardware + manufacturer, /open ?vswitch|nicira/i);
      const filter = {
        tableId: 0xff,
        outPort: Port.ANY,
        outGroup: Group.ANY,
        cookie: 0n,
        cookieMask: 0n,
        match: Match.ALL,
      };
      t.match(await lab.stats({ kind: 'aggregate', ...filter }), { flows: 1 });
      t.match((await lab.stats({ kind: 'table' })).entries[0], { tableId: 0, active: 1 });
      t.equal((await lab.stats({ kind: 'port', port: Port.ANY })).entries.length, 5);
      const kinds = [
        'queue',
        'group',
        'groupDesc',
        'groupFeatures',
        'meter',
        'meterConfig',
        'meterFeatures',
        'tableFeatures',
      ];
      const asked = {
        port: Port.ANY,
        queueId: ALL_QUEUES,
        groupId: Group.ALL,
        meterId: Meter.ALL,
        entries: [],
      };
      for (const kind of kinds) t.match(await lab.stats({ kind, ...asked }), { kind });
      t.match(await lab.request({ type: 'queueConfigRequest', port: 1 }), {
        type: 'queueConfigReply',
        queues: [],
      });
      await lab.apply(deleteAll);
      t.match(await lab.next('flowRemoved'), { cookie: written.cookie, priority: 40_000, reason: 2 });
    });

    await test('a 1.0 rule reads back the bytes that ICMP does not use', async (t, guest) => {
      const lab = await guest('lab', OF10);
      const match = IP.with('ip_proto', 1).with('icmpv4_type', 8).with('icmpv4_code', 0);
      const bytes = encode(OF10, flowMod({ match, flags: FlowFlag.SEND_FLOW_REM }));
      const TP_SRC = 44;
      bytes.writeUInt32BE(0x12083400, TP_SRC);
      lab.socket.write(bytes);
      const written = { icmpExcess: 0x12003400 };
      t.match(await lab.flows(), [written]);
      t.match((await bridge.flows()).join(), /icmp_type=8,icmp_code=0/);
      await lab.apply(deleteAll);
      t.match(await lab.next('flowRemoved'), written);
    });

    await test('an emergency rule with a timeout gets the error for that', async (t, guest) => {
      const lab = await guest('lab', OF10);
      const rule = flowMod({ match: IP, flags: FlowFlag.EMERGENCY });
      t.match(await lab.apply({ ...rule, hardTimeout: 9 }, rule), [
        { kind: 'flowModFailed.badEmergTimeout' },
        { kind: 'flowModFailed.unsupported' },
      ]);
    });

    await test('a rule times out, and its guest hears of it once', async (t, guest) => {
      const lab = await guest('lab');
      const flags = FlowFlag.SEND_FLOW_REM;
      await lab.apply(
        flowMod({ match: IP, idleTimeout: 1, flags, cookie: 1n }),
        flowMod({ priority: 1, hardTimeout: 1, flags, cookie: 2n }),
      );
      t.match(await lab.next('flowRemoved', ({ cookie }) => cookie === 1n), { reason: 0 });
      t.match(await lab.next('flowRemoved', ({ cookie }) => cookie === 2n), { reason: 1 });
      t.same([await lab.flows(), lab.inbox], [[], []]);
      t.equal(await proxy.metric('flowprism_slice_flows', { slice: 'lab', dpid: lab.dpid }), 0);
    });

    if (name === 'flat 1.0') continue;
    await test('groups and meters keep the ids that the guest gave them', async (t, guest) => {
      const peers = [await guest('lab'), await guest('campus')];
      for (const [index, peer] of peers.entries()) {
        const buckets = [
          { weight: 0, watchPort: Port.ANY, watchGroup: Group.ANY, actions: [output(2 + index, 0)] },
        ];
        const group = { type: 'groupMod', command: 0, groupType: 0, groupId: 0xfff00001, buckets };
        const meter = {
          type: 'meterMod',
          command: 0,
          flags: MeterFlag.KBPS,
          meterId: 77,
          bands: [{ type: 'drop', rate: 1000 + index, burst: 0 }],
        };
        const instructions = { meter: 77, apply: [{ type: 'group', groupId: group.groupId }] };
        t.same(await peer.apply(group, meter, flowMod({ match: IP, instructions })), []);
        t.match((await peer.stats({ kind: 'group', groupId: Group.ALL })).entries, {
          length: 1,
          0: { groupId: group.groupId },
        });
        t.match((await peer.stats({ kind: 'meter', meterId: Meter.ALL })).entries, {
          length: 1,
          0: { meterId: 77 },
        });
      }
      await peers[1].apply({ type: 'meterMod', command: 2, flags: 0, meterId: Meter.ALL, bands: [] });
      t.same([(await peers[0].flows()).length, await peers[1].flows()], [1, []]);
      t.match(await bridge.trace('in_port=1,tcp,nw_src=10.1.0.1'), /output:2/);
    });
  }
});

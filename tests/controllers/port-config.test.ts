/* What comes in by a port under each config bit. Open vSwitch on its own is held to the same table. */
import { Peer } from '@flowprism/lab';
import { buildFrame, FlowCommand, flowMod, Match, OF10, output, Port, PortConfig } from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { connectGuest, needs, startOvs, startProxy } from '../support/index.ts';

const { NO_PACKET_IN, NO_RECV, NO_RECV_STP } = PortConfig;
const frame = (text) => buildFrame(parsePacket(text));
const FRAMES = {
  bpdu: Buffer.concat([Buffer.from('0180c20000000200000000010026424203', 'hex'), Buffer.alloc(43)]),
  ip: frame('tcp,nw_src=10.1.0.1,nw_dst=10.1.0.2'),
};
const LAST = frame('tcp,nw_src=10.1.0.9,nw_dst=10.1.0.9');
const NEIGHBOURS = frame('udp,dl_dst=01:80:c2:00:00:00');

/** The bits, and which frames then reach the controller: as misses, and by a rule. */
const CASES = [
  [{}, ['bpdu', 'ip'], ['bpdu', 'ip']],
  [{ NO_PACKET_IN }, [], ['bpdu', 'ip']],
  [{ NO_RECV }, ['bpdu'], ['bpdu']],
  [{ NO_RECV_STP }, ['ip'], ['ip']],
  [{ NO_RECV, NO_RECV_STP }, [], []],
  [{ NO_RECV, NO_PACKET_IN }, [], ['bpdu']],
];

t.test('port config', needs('ovs'), async (t) => {
  const proxy = await startProxy(t, {
    slices: {
      neighbour: { priority: 1, flowspace: [{ allow: 'udp' }] },
      plain: { topology: [1, 2, 3].map((dpid) => ({ switch: dpid })), flowspace: [{ allow: 'all' }] },
      marked: {
        topology: [{ switch: 4 }],
        flowspace: [{ allow: 'all' }],
        limits: { bandwidth: { dscp: 10 } },
      },
    },
    config: { switches: [{ switch: 2, strategy: 'flat' }] },
  });
  const ovs = await startOvs(t);
  await ovs.disableCache();

  for (const [dpid, name, version, slice] of [
    [1, 'pipeline', '1.3', 'plain'],
    [2, 'flat 1.3', '1.3', 'plain'],
    [3, 'flat 1.0', '1.0', 'plain'],
    [4, 'pipeline, with a DSCP mark', '1.3', 'marked'],
    [5, 'Open vSwitch directly', '1.0'],
  ] as const) {
    await t.test(name, async (t) => {
      const controllers = slice ? [proxy.target] : [];
      const bridge = await ovs.addSwitch(`s${dpid}`, { dpid, openflow: [version], ports: 3, controllers });
      const host = await bridge.plug(3);
      const guest = slice
        ? await connectGuest(t, proxy, slice, dpid, OF10)
        : await Peer.connect(bridge.mgmtSocket, OF10);
      const neighbour = slice && (await connectGuest(t, proxy, 'neighbour', dpid, OF10));
      t.teardown(() => guest.close());
      const { ports } = await guest.request({ type: 'featuresRequest' });
      const { mac } = ports.find(({ port }) => port === 1);
      await guest.apply({ type: 'setConfig', flags: 0, missSendLen: 0xffff });

      const heard = async () => {
        // The switch's own port config takes hold a turn after its barrier.
        await ovs.turn();
        for (const bytes of Object.values(FRAMES)) await bridge.receive(1, bytes);
        // Within one turn, the switch reads its ports in any order.
        await ovs.turn();
        await bridge.receive(2, LAST);
        await guest.next('packetIn', ({ inPort }) => inPort === 2);
        const packetIns = guest.inbox.splice(0).filter(({ type }) => type === 'packetIn');
        return packetIns.map(({ data }) => (data.equals(FRAMES.bpdu) ? 'bpdu' : 'ip'));
      };
      const apply = [output(3), output(Port.CONTROLLER)];
      const rule = flowMod({
        priority: 0xffff,
        match: Match.ALL.with('in_port', 1),
        instructions: { apply },
      });

      for (const [bits, misses, byRule] of CASES) {
        const label = Object.keys(bits).join(' and ') || 'no bit';
        const config = Object.values(bits).reduce((all, bit) => all | bit, 0);
        const portMod = { type: 'portMod', port: 1, mac, config, mask: 0x7f, advertise: 0 };
        t.same(await guest.apply(flowMod({ command: FlowCommand.DELETE }), portMod), []);
        // Open vSwitch 3.1 sends misses in spite of NO_PACKET_IN. A slice does as the specification says.
        if (slice || !(config & NO_PACKET_IN)) t.same(await heard(), misses, `${label}: misses`);
        await guest.apply(rule);
        t.same(await heard(), byRule, `${label}: by a rule`);
        const forwarded = [];
        while (forwarded.length < byRule.length)
          forwarded.push((await host.next()).equals(FRAMES.bpdu) ? 'bpdu' : 'ip');
        t.same(forwarded.sort(), byRule, `${label}: forwarded`);
        if (!neighbour) continue;
        await bridge.receive(1, NEIGHBOURS);
        t.match(
          await neighbour.next('packetIn'),
          { data: NEIGHBOURS },
          `${label}: another slice hears its own`,
        );
      }
      t.same(host.frames, []);
    });
  }
});

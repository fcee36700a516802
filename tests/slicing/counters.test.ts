/* A rule's counters and idle time are its own, whatever entries stand for it and whatever stood in their place. */
import { setTimeout as sleep } from 'node:timers/promises';
import * as of from '@flowprism/openflow';
import { parsePacket } from '@flowprism/policy';
import t from 'tap';
import { connectGuest, eventually, needs, startOvs, startProxy } from '../support/index.ts';

const { FlowCommand, FlowFlag, flowMod, Match, OF10, OF13, output } = of;
const IP = Match.ALL.with('eth_type', 0x800);
const rule = (fields = {}, ...first) =>
  flowMod({ match: IP, instructions: { apply: [...first, output(2)] }, ...fields });
t.jobs = 3;

for (const [strategy, openflow] of [
  ['pipeline', '1.3'],
  ['flat', '1.3'],
  ['flat', '1.0'],
]) {
  t.test(`${strategy} ${openflow}`, needs('ovs'), async (t) => {
    const slices = { a: { flowspace: [{ allow: { ipv4_src: '10.0.0.1' } }] } };
    const [ovs, proxy] = await Promise.all([startOvs(t), startProxy(t, { strategy, slices })]);
    const s1 = await ovs.addSwitch('s1', { openflow: [openflow], controllers: [proxy.target] });
    const [old, modern] = await Promise.all(
      [OF10, OF13].map((version) => connectGuest(t, proxy, 'a', 1, version)),
    );
    const counts = async () => (await modern.flows()).map(({ packets }) => Number(packets));
    const send = async () => {
      await ovs.appctl('revalidator/purge');
      await s1.receive(1, of.buildFrame(parsePacket('udp,nw_src=10.0.0.1')));
      await ovs.turn();
      await ovs.appctl('revalidator/purge');
    };
    const after = async (guest, message) => {
      t.same(await guest.apply(message), []);
      await send();
      return counts();
    };

    await send();
    const quietSince = performance.now();
    const modify = { command: FlowCommand.MODIFY, cookie: 9n };
    t.same(await after(old, rule()), [1]);
    t.same(await after(old, rule(modify)), [2], 'a 1.0 modify with another cookie keeps them');
    t.same(await after(modern, rule({ hardTimeout: 900 })), [3], 'so does a 1.3 add over the rule');
    t.same(await after(modern, rule()), [4], 'and the next');
    t.same(
      await after(old, rule(modify, { type: 'setVlanVid', value: 5 })),
      [5],
      'and a modify that needs other entries',
    );
    t.same(await after(modern, rule({ flags: FlowFlag.RESET_COUNTS })), [1], 'unless it asks for a reset');
    t.same(await after(old, rule()), [1], 'which a 1.0 add always does');
    const narrower = rule({ match: IP.with('ipv4_src', 0x0a000001) });
    t.same(
      (await after(modern, narrower)).reduce((a, b) => a + b),
      2,
      'a rule that shares its entry takes none of them',
    );
    await modern.apply(flowMod({ command: FlowCommand.DELETE, tableId: of.ALL_TABLES }));

    // The table's misses have had an entry all along, which no packet has met for longer than this timeout.
    await sleep(quietSince + 3500 - performance.now());
    await old.apply(flowMod({ priority: 0, idleTimeout: 3, flags: FlowFlag.SEND_FLOW_REM }));
    await eventually('its end', () => old.inbox.some(({ type }) => type === 'flowRemoved'));
    const { reason, durationSec, packets } = await old.next('flowRemoved');
    t.same([reason, packets], [of.RemovedReason.IDLE_TIMEOUT, 0n]);
    t.ok(durationSec >= 2, `a new priority-0 rule has its whole idle time: ${durationSec} s`);
  });
}

/** Memory, and the entries that rules take on a switch. */
import { setTimeout as sleep } from 'node:timers/promises';
import { eventually } from '@flowprism/lab';
import { flowMod, Match, output } from '@flowprism/openflow';
import type { Bench, Row } from '../harness/index.ts';
import { FLAT_10, FLOWPRISMS, others } from '../rig/subjects.ts';
import type { Subject } from '../rig/subjects.ts';
import { withRigs } from './rig.ts';
import type { Rig } from './rig.ts';
import { FLOWS } from '../rig/traffic.ts';

const MB = 2 ** 20;

export async function memory(bench: Bench): Promise<void> {
  const rows: Row[] = [];
  for (const subject of FLOWPRISMS) {
    const peak = await withRigs(bench, [[subject, { switches: 16, rules: 1_000 }]], async ([rig]) => {
      await rig!.throughput(bench.quick ? 1_000 : 10_000);
      return rig!.memory('VmHWM');
    });
    const perFlow = await withRigs(bench, [[subject]], ([rig]) => bytesPerFlow(rig!, bench.quick ? 4 : 16));
    rows.push({
      Subject: subject.name,
      'Peak MB: 16 switches, 1,000 rules, full load': peak / MB,
      ...perFlow,
    });
  }
  const narrowed = await withRigs(bench, [[FLAT_10, { narrowed: true }]], ([rig]) =>
    bytesPerFlow(rig!, bench.quick ? 1 : 4),
  );
  rows.push({ Subject: `${FLAT_10.name}, narrowed`, ...narrowed });
  bench.table('Resident memory', rows);
}

/** Growth from a warm process with one round of flows, as further rounds bring new ones. */
async function bytesPerFlow(rig: Rig, rounds: number): Promise<Row> {
  const [only] = rig.switches;
  const flows = async () => (await rig.proxy!.metric('flowprism_slice_flows'))!;
  const round = async (shift: number) => {
    rig.responder.shift = shift;
    for (let sent = 0; sent < FLOWS; sent += 4096) {
      only!.send(4096);
      await rig.drain();
    }
  };
  for (let warm = 0; warm < 3; warm++) await round(0);
  const [base, baseFlows] = [rig.memory('VmRSS'), await flows()];
  for (let shift = 1; shift <= rounds; shift++) await round(shift);
  const tracked = await flows();
  return { 'Flows tracked': tracked, 'Bytes a flow': (rig.memory('VmRSS') - base) / (tracked - baseFlows) };
}

/** 1,000 rules that name no address, in a slice of 100 addresses: the worst case for intersection. */
export async function entries(bench: Bench): Promise<void> {
  const rows: Row[] = [];
  for (const subject of [...others(bench), ...FLOWPRISMS]) {
    rows.push({ Subject: subject.name, 'Entries on the switch': await countEntries(bench, subject) });
  }
  bench.table('1,000 guest rules in a slice of 100 flowspace rules', rows);
}

function countEntries(bench: Bench, subject: Subject): Promise<number> {
  return withRigs(bench, [[subject, { hosts: 100 }]], async ([rig]) => {
    const [only] = rig!.switches;
    const [socket] = rig!.responder.sockets;
    for (let host = 1; host <= 1_000; host++) {
      const match = Match.ALL.with('eth_dst', 0x020000000000 + host);
      rig!.responder.send(socket!, flowMod({ match, instructions: { apply: [output(2, 0)] } }));
    }
    await eventually('the first entries', () => only!.responses >= 1_000);
    for (let seen = -1; seen !== only!.responses; await sleep(2_000)) seen = only!.responses;
    return only!.responses;
  });
}

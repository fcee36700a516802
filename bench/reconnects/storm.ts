/** Many real switches reconnect at once. Each must be served as it was, with every entry untouched. */
import { spawn } from 'node:child_process';
import { isDeepStrictEqual } from 'node:util';
import { DummyOvs, DummySwitch, eventually, Peer, ProxyProcess } from '@flowprism/lab';
import { flowMod, formatDpid, Match, output, Port } from '@flowprism/openflow';

export interface StormOptions {
  readonly program: string[];
  readonly switches: number;
  readonly rounds: number;
  /** Processes that do nothing but use the processor. */
  readonly burners: number;
  progress?(text: string): void;
}

interface Served {
  readonly dpid: string;
  readonly peer: string;
  readonly connected_at: string;
  readonly strategy: string;
  readonly ports: readonly unknown[];
  readonly shortfalls: readonly unknown[];
}

const SLICES = {
  lab: {
    priority: 1,
    flowspace: [{ allow: { ipv4_src: ['10.0.0.1', '10.0.0.3'] } }],
    limits: { new_flows_per_second: 100 },
  },
  campus: { flowspace: [{ allow: 'all' }] },
};
const PORTS = [1, 2, 3];
const RULES_PER_SLICE = 10;
const BATCH = 20;
/** In these rounds it is the proxy that is killed, and not the connections. */
const CRASH_EVERY = 4;
const PATIENCE = { timeoutMs: 600_000, intervalMs: 1_000 };
/** It ends with its standard input, so it cannot outlive this process. */
const BURNER = `process.stdin.on('end', process.exit).resume();
  (function burn() { for (const end = Date.now() + 200; Date.now() < end; ); setImmediate(burn); })();`;

/** `seconds` is how long each round took to have all switches served. `faults` should be empty. */
export async function storm({ program, switches, rounds, burners, progress }: StormOptions) {
  const ovs = await DummyOvs.start();
  const proxy = new ProxyProcess({ program, slices: SLICES });
  const burning = Array.from({ length: burners }, () =>
    spawn(process.execPath, ['-e', BURNER], { stdio: ['pipe', 'ignore', 'ignore'] }),
  );
  try {
    await proxy.start();
    const bridges = await addBridges(ovs, switches, proxy.target);
    const faults: string[] = [];
    const seconds: number[] = [];
    const get = async <Row>(path: string) => (await (await proxy.api(`/api/v1/${path}`)).json()) as Row[];
    const servedSince = (time: number) =>
      eventually(
        'every switch to be served',
        async () => {
          const rows = await get<Served>('switches');
          return rows.filter((row) => Date.parse(row.connected_at) >= time).length === switches && rows;
        },
        PATIENCE,
      );
    const view = async (rows: readonly Served[]) => {
      const facts = new Map<string, unknown>();
      for (const { peer: _peer, connected_at: _at, ...row } of rows)
        facts.set(`the facts of ${row.dpid}`, row);
      for (const { slice, dpid, flows, rules } of await get<Record<string, string>>('usage'))
        facts.set(`the rules of ${slice} on ${dpid}`, { flows, rules });
      return facts;
    };

    const first = await servedSince(0);
    for (const { dpid, openflow } of bridges) {
      const { strategy, ports, shortfalls } = first.find((row) => row.dpid === dpid)!;
      const right = {
        strategy: openflow[0] === '1.0' ? 'flat' : 'pipeline',
        ports: PORTS.length + 1,
        shortfalls: [],
      };
      if (!isDeepStrictEqual({ strategy, ports: ports.length, shortfalls }, right))
        faults.push(
          `${dpid} was first served as ${strategy} with ${ports.length} ports: ${JSON.stringify(shortfalls)}`,
        );
    }
    await inBatches(bridges, async ({ dpid }) => {
      for (const slice of Object.keys(SLICES)) await writeRules(await proxy.serving(slice, dpid));
    });
    const expected = await view(first);
    const tables = await tablesOf(bridges);
    const writtenAt = performance.now();

    for (let round = 1; round <= rounds; round++) {
      const started = Date.now();
      if (round % CRASH_EVERY === 0) await proxy.restart();
      else await ovs.appctl('bridge/reconnect');
      const rows = await servedSince(started);
      seconds.push((Date.now() - started) / 1000);
      const found = await view(rows);
      for (const [what, value] of expected) {
        if (!isDeepStrictEqual(found.get(what), value))
          faults.push(`round ${round}: ${what} became ${JSON.stringify(found.get(what))}`);
      }
      progress?.(`round ${round}: ${seconds.at(-1)} s, ${faults.length} faults so far`);
    }

    const age = (performance.now() - writtenAt) / 1000;
    for (const [dpid, { entries, youngest }] of await tablesOf(bridges)) {
      if (!isDeepStrictEqual(entries, tables.get(dpid)!.entries)) faults.push(`${dpid} holds other entries`);
      if (youngest < age - 0.01) faults.push(`an entry of ${dpid} was installed again`);
    }
    const alarming = /internal error|skips requests|did not install|are gone from|put(?:ting)? back/;
    faults.push(...proxy.output.split('\n').filter((line) => alarming.test(line)));
    const entries = [...tables.values()].reduce((sum, table) => sum + table.entries.length, 0);
    return { seconds, entries, faults };
  } finally {
    for (const burner of burning) burner.kill();
    await Promise.all([proxy.stop(), ovs.stop()]);
  }
}

/** Half speak 1.0 and half 1.3. One transaction makes them all, as each costs a pass over every bridge. */
async function addBridges(ovs: DummyOvs, count: number, target: string): Promise<DummySwitch[]> {
  const bridges = Array.from(
    { length: count },
    (_, i) => new DummySwitch(ovs, `s${i + 1}`, formatDpid(BigInt(i + 1)), [i % 2 === 0 ? '1.3' : '1.0']),
  );
  await ovs.vsctl(
    ...bridges.flatMap((bridge) => [
      ...bridge.creation('dummy'),
      ...PORTS.flatMap((port) => bridge.portCreation(port)),
      ...['--', `--id=@${bridge.name}`, 'create', 'Controller', `target="${target}"`, 'max_backoff=8000'],
      // With the usual 5 s, the switches give up on a proxy that gets little of the processor.
      'inactivity_probe=60000',
      ...['--', 'set', 'Bridge', bridge.name, `controller=@${bridge.name}`],
    ]),
  );
  return bridges;
}

async function writeRules(socket: string): Promise<void> {
  const guest = await Peer.connect(socket);
  const tcp = Match.ALL.with('eth_type', 0x800).with('ip_proto', 6);
  const rules = Array.from({ length: RULES_PER_SLICE }, (_, i) =>
    flowMod({
      priority: 100 + (i % 3),
      cookie: BigInt(i),
      match: tcp.with('tcp_dst', 1_000 + i),
      instructions: { apply: [output([1, 2, Port.FLOOD][i % 3]!, 0)] },
    }),
  );
  const errors = await guest.apply(...rules);
  guest.close();
  if (errors.length > 0) throw new Error(`a rule was refused on ${socket}`);
}

/** What each switch itself says that it holds, and the age in seconds of its newest entry. */
async function tablesOf(bridges: readonly DummySwitch[]) {
  const table = async (bridge: DummySwitch) => {
    const lines = (await bridge.ofctl('dump-flows')).split('\n').filter((line) => line.includes('duration='));
    const youngest = Math.min(...lines.map((line) => Number(/duration=([\d.]+)s/.exec(line)![1])));
    const entries = lines.map((line) => line.replace(/(?:duration|\w+_age)=\S+ /g, '')).sort();
    return [bridge.dpid, { entries, youngest }] as const;
  };
  return new Map(await inBatches(bridges, table));
}

async function inBatches<Result>(
  bridges: readonly DummySwitch[],
  work: (bridge: DummySwitch) => Promise<Result>,
) {
  const results: Result[] = [];
  for (let at = 0; at < bridges.length; at += BATCH)
    results.push(...(await Promise.all(bridges.slice(at, at + BATCH).map(work))));
  return results;
}

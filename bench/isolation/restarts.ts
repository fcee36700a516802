/* Crashes and policy changes under traffic. */
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { eventually, type Lab, Peer, type ProxyProcess } from '@flowprism/lab';
import { flowMod, formatInstructions, formatMatch, Match, output } from '@flowprism/openflow';
import { FOUR_HOSTS, inScene, type Setup, startTraffic, subnet } from './scene.ts';

const PACKETS_PER_SECOND = 500;
const RULES = 100;
const SLICES = { red: 1, blue: 3 };
/** The user whom each reload opts in to red, or out. */
const USER = '10.0.9.9';

export interface RestartResult {
  sent: number;
  lost: number;
  /** How often a guest's table was read, and how often it was not what the guest wrote. */
  readBacks: number;
  wrongTables: number;
  /** Entries on the switch that are younger than the first crash, after the last. */
  reinstalled: number;
  /** From the start of the process to both slices being served. */
  recoveriesMs: number[];
  /** From the saved file to the switch's treating the user anew. */
  reloadsMs: number[];
}

/** Two rules carry the traffic between a pair of ports; the others fill the table. */
function rulesFor(port: number) {
  const rule = (match: Match, priority: number, to: number) =>
    flowMod({
      match,
      priority,
      cookie: BigInt(1000 * port + priority),
      instructions: { apply: [output(to)] },
    });
  const tcp = Match.ALL.with('eth_type', 0x800).with('ip_proto', 6);
  return [
    rule(Match.ALL.with('in_port', port), 1, port + 1),
    rule(Match.ALL.with('in_port', port + 1), 2, port),
    ...Array.from({ length: RULES - 2 }, (_, n) => rule(tcp.with('tcp_dst', 1000 + n), 10 + n, port)),
  ];
}

type Rule = Pick<ReturnType<typeof flowMod>, 'tableId' | 'priority' | 'cookie' | 'match' | 'instructions'>;
const asText = (rules: readonly Rule[]) =>
  rules
    .map((r) =>
      [r.tableId, r.priority, r.cookie, formatMatch(r.match), formatInstructions(r.instructions)].join(' '),
    )
    .sort();

async function asEachGuest<T>(
  proxy: ProxyProcess,
  work: (guest: Peer, port: number) => Promise<T>,
): Promise<T[]> {
  return Promise.all(
    Object.entries(SLICES).map(async ([slice, port]) => {
      const guest = await Peer.connect(await proxy.serving(slice, 1));
      return work(guest, port).finally(() => guest.close());
    }),
  );
}

async function youngerThan(lab: Lab, since: number): Promise<number> {
  const seconds = (performance.now() - since) / 1000;
  const durations = (await lab.switch('s1').ofctl('dump-flows')).matchAll(/duration=([\d.]+)s/g);
  return [...durations].filter(([, duration]) => Number(duration) < seconds - 0.01).length;
}

export function disturb(
  program: string[],
  setup: Setup,
  crashes: number,
  reloads: number,
): Promise<RestartResult> {
  const red = (optedIn: boolean) => ({
    flowspace: [subnet(1), ...(optedIn ? [{ allow: { nw_src: USER } }] : [])],
  });
  const slices = { red: red(false), blue: { flowspace: [subnet(2)] } };

  return inScene(
    setup,
    FOUR_HOSTS,
    () => ({ program, slices }),
    async (lab, proxy) => {
      await lab.setControllers(proxy.target);
      const [refusal] = (await asEachGuest(proxy, (guest, port) => guest.apply(...rulesFor(port)))).flat();
      if (refusal) throw new Error(`a rule was refused: ${refusal.kind}`);
      const senders = await Promise.all(
        Object.keys(SLICES).map(async (slice) => {
          const [from, to] = [lab.host(`${slice}1`), lab.host(`${slice}2`)];
          await Promise.all([startTraffic(to, 'echo'), from.reaches(to)]);
          return startTraffic(from, 'stream', to, PACKETS_PER_SECOND);
        }),
      );

      const result: RestartResult = {
        sent: 0,
        lost: 0,
        readBacks: 0,
        wrongTables: 0,
        reinstalled: 0,
        recoveriesMs: [],
        reloadsMs: [],
      };
      const readBack = () =>
        asEachGuest(proxy, async (guest, port) => {
          result.readBacks++;
          if (!isDeepStrictEqual(asText(await guest.flows()), asText(rulesFor(port)))) result.wrongTables++;
        });

      const firstCrash = performance.now();
      for (let crash = 0; crash < crashes; crash++) {
        await proxy.kill('SIGKILL');
        // Outages of several lengths.
        await sleep((crash % 4) * 150);
        const started = performance.now();
        await proxy.start();
        await readBack();
        result.recoveriesMs.push(performance.now() - started);
      }
      result.reinstalled = await youngerThan(lab, firstCrash);

      const forwardsUser = async () =>
        /output:2/.test(await lab.switch('s1').trace(`in_port=1,udp,nw_src=${USER}`));
      for (let reload = 0; reload < reloads; reload++) {
        const optedIn = reload % 2 === 0;
        const saved = performance.now();
        proxy.writeSlice('red', red(optedIn));
        await eventually('the new policy', async () => (await forwardsUser()) === optedIn, {
          intervalMs: 10,
        });
        result.reloadsMs.push(performance.now() - saved);
        await readBack();
      }

      for (const { sent, timesMs } of await Promise.all(senders.map((stop) => stop()))) {
        result.sent += sent;
        result.lost += sent - timesMs.length;
      }
      return result;
    },
  );
}

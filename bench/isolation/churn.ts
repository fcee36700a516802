/* Everything that makes the proxy keep state, over and over, with values that never repeat. */
import { setTimeout as sleep } from 'node:timers/promises';
import { DummyOvs, eventually, Peer, PeerListener, ProxyProcess } from '@flowprism/lab';
import {
  buildFrame,
  FlowCommand,
  FlowFlag,
  flowMod,
  keyOf,
  Match,
  OF10,
  OF13,
  output,
  packetOut,
  Port,
} from '@flowprism/openflow';
import { type Setup, subnet } from './scene.ts';

const RULES_PER_ROUND = 50;
const ROUND_MS = 100;

/** Loaded into the proxy: on a signal it collects its garbage and logs what is left. */
const GAUGE = `process.on('SIGUSR2', () => { gc(); console.error(JSON.stringify({ msg: 'memory', ...process.memoryUsage() })); });`;

export interface ChurnResult {
  /** Live heap and buffers, and resident size, at even steps. */
  samples: { seconds: number; liveBytes: number; residentBytes: number }[];
  counts: Record<
    'rules' | 'flowRemoved' | 'packetIn' | 'error' | 'guests' | 'reloads' | 'reconnects',
    number
  >;
}

async function memoryOf(proxy: ProxyProcess) {
  const lines = () => proxy.logs.filter(({ msg }) => msg === 'memory');
  const earlier = lines().length;
  proxy.daemon.signal('SIGUSR2');
  const line = await eventually('the memory gauge', () => lines()[earlier]);
  return { liveBytes: Number(line.heapUsed) + Number(line.external), residentBytes: Number(line.rss) };
}

export async function churn(
  [node, ...program]: string[],
  setup: Setup,
  seconds: number,
): Promise<ChurnResult> {
  const controller = await PeerListener.listen();
  const red = (n: number) => ({
    controller: controller.target,
    flowspace: [subnet(1), { allow: { nw_src: `10.9.${(n >> 8) & 255}.${n & 255}` } }],
    limits: { flows: 100_000, messages_per_second: 100_000 },
  });
  const gauged = [
    node!,
    '--expose-gc',
    `--import=data:text/javascript,${encodeURIComponent(GAUGE)}`,
    ...program,
  ];
  const proxy = await new ProxyProcess({
    program: gauged,
    strategy: setup.strategy,
    slices: { red: red(0) },
  }).start();
  const ovs = await DummyOvs.start();
  const s1 = await ovs.addSwitch('s1', { openflow: [setup.openflow], controllers: [proxy.target] });

  const counts = { rules: 0, flowRemoved: 0, packetIn: 0, error: 0, guests: 0, reloads: 0, reconnects: 0 };
  controller.on('switch', (guest) =>
    guest.on('message', ({ type }) => {
      if (type === 'flowRemoved' || type === 'packetIn') counts[type]++;
    }),
  );
  const inside = Match.ALL.with('eth_type', 0x800).with('ipv4_src', 0x0a000101).with('ipv4_dst', 0x0a000102);

  async function round(n: number): Promise<void> {
    const guest = await controller.switch(1);
    const rules = Array.from({ length: RULES_PER_ROUND }, (_, index) => {
      const id = counts.rules++;
      return flowMod({
        match: Match.ALL.with('eth_dst', id + 1),
        priority: 1 + (id % 200),
        cookie: BigInt(id),
        flags: FlowFlag.SEND_FLOW_REM,
        ...[{ hardTimeout: 1 }, { idleTimeout: 1 }, { hardTimeout: 5 }][index % 3],
        instructions: { apply: [output(2)] },
      });
    });
    const data = buildFrame(keyOf(inside.with('eth_src', n)));
    const errors = await guest.apply(
      flowMod({ priority: 0, instructions: { apply: [output(Port.CONTROLLER)] } }),
      ...rules,
      ...rules
        .filter(({ hardTimeout }) => hardTimeout === 5)
        .map((rule) => ({ ...rule, command: FlowCommand.DELETE_STRICT })),
      packetOut({ actions: [output(2)], data }),
      flowMod({ match: inside.with('ipv4_src', 0x0b000000 + n) }),
    );
    counts.error += errors.length;
    await Promise.all(Array.from({ length: 10 }, () => s1.receive(1, data)));

    if (n % 5 === 0) {
      const visitor = await Peer.connect(await proxy.serving('red', 1), counts.guests++ % 2 ? OF10 : OF13);
      await visitor.flows().finally(() => visitor.close());
    }
    if (n % 20 === 0) {
      proxy.removeSlice(`guest${counts.reloads}`);
      proxy.writeSlice(`guest${++counts.reloads}`, { flowspace: [subnet(2)] });
      proxy.writeSlice('red', red(counts.reloads));
    }
    if (n % 100 === 0) {
      counts.reconnects++;
      await s1.reconnect();
      await eventually('the guest to be dropped', () => guest.closed);
    }
  }

  try {
    const samples: ChurnResult['samples'] = [];
    const started = performance.now();
    proxy.writeSlice('guest0', { flowspace: [subnet(2)] });
    for (let n = 1; samples.length < 10; n++) {
      await Promise.all([round(n), sleep(ROUND_MS)]);
      const elapsed = (performance.now() - started) / 1000;
      // Always at the same point of the cycle, so that samples compare.
      if (n % 5 === 3 && elapsed >= (seconds * (samples.length + 1)) / 10) {
        samples.push({ seconds: elapsed, ...(await memoryOf(proxy)) });
      }
    }
    return { samples, counts };
  } catch (error) {
    console.error(`The proxy's log:\n${proxy.output.slice(-4000)}`);
    throw error;
  } finally {
    controller.close();
    await Promise.all([proxy.stop(), ovs.stop()]);
  }
}

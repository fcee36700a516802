/* The FlowVisor paper's section 5.3.2: blue floods the switch's processor, while red sets up flows. */
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Lab, Peer, type ProxyProcess } from '@flowprism/lab';
import {
  encode,
  flowMod,
  Framer,
  Match,
  MessageType10,
  MessageType13,
  OF10,
  OF13,
  output,
  packetKey,
  packetOut,
  Port,
  StatsType,
} from '@flowprism/openflow';
import { cpuSeconds, percentile } from '../harness/index.ts';
import { FOUR_HOSTS, inScene, type Setup, startTraffic, subnet } from './scene.ts';

export type Flood = 'requests' | 'new flows';

export const FLOOD_PACKETS_PER_SECOND = 10_000;
const SETUPS_PER_SECOND = 100;
/** Long enough to spend a token bucket's burst. */
const WARM_MS = 2000;

export interface LoadResult {
  /** Blue's requests or packet-ins on the switch's own connection. */
  seenPerSecond: number;
  switchCpuPercent: number;
  quietP99Ms: number;
  floodedP99Ms: number;
  setups: number;
  failedSetups: number;
}

/** Sits between the switch and the proxy, and counts blue's messages. */
async function startTap(proxyPort: number) {
  const seen = { requests: 0, 'new flows': 0 };
  const blueHost = Buffer.from([10, 0, 2, 1, 10, 0, 2, 2]);
  const pass = (from: Socket, to: Socket) => {
    const framer = new Framer((view, bytes, start, length) => {
      const type = bytes[start + 1];
      const statsRequest =
        bytes[start] === OF10 ? MessageType10.STATS_REQUEST : MessageType13.MULTIPART_REQUEST;
      if (type === statsRequest && view.getUint16(start + 8) === StatsType.port) seen.requests++;
      if (type === MessageType13.PACKET_IN && bytes.subarray(start, start + length).includes(blueHost))
        seen['new flows']++;
    });
    from.setNoDelay(true).pipe(to);
    from.on('data', (chunk: Buffer) => framer.push(chunk)).on('error', () => to.destroy());
  };
  const server = createServer((switchSide) => {
    const proxySide = connect(proxyPort, '127.0.0.1');
    pass(switchSide, proxySide);
    pass(proxySide, switchSide);
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return { seen, target: `tcp:127.0.0.1:${(server.address() as AddressInfo).port}` };
}

/** Both guests take their misses. Red answers each with a rule and a packet-out; blue never does. */
async function startGuests(proxy: ProxyProcess): Promise<[red: Peer, blue: Peer]> {
  const red = await Peer.connect(await proxy.serving('red', 1));
  const blue = await Peer.connect(await proxy.serving('blue', 1));
  const forward = (port: number) => ({ apply: [output(port)] });
  const miss = flowMod({ priority: 0, instructions: forward(Port.CONTROLLER) });
  const back = flowMod({ match: Match.ALL.with('in_port', 2), instructions: forward(1) });
  const [refusal] = [...(await red.apply(miss, back)), ...(await blue.apply(miss))];
  if (refusal) throw new Error(`a rule was refused: ${refusal.kind}`);

  const udp = Match.ALL.with('in_port', 1).with('eth_type', 0x800).with('ip_proto', 17);
  blue.on('message', () => {});
  red.on('message', (message) => {
    if (message.type !== 'packetIn') return;
    const match = udp.with('udp_src', Match.ofKey(packetKey(message.data, 1)).exact('udp_src')!);
    red.socket.cork();
    red.send(flowMod({ match, hardTimeout: 1, instructions: forward(2) }));
    red.send(packetOut({ inPort: 1, actions: [output(2)], data: message.data }));
    red.socket.uncork();
  });
  return [red, blue];
}

/** Asks for port statistics as fast as the proxy reads, and throws the replies away unread. */
function floodRequests({ socket }: Peer): void {
  const request = encode(OF13, {
    type: 'statsRequest',
    xid: 1,
    more: false,
    body: { kind: 'port', port: Port.ANY },
  });
  const batch = Buffer.concat(Array<Buffer>(1000).fill(request));
  socket.removeAllListeners('data').resume();
  const next = (): void => {
    if (!socket.destroyed) socket.write(batch, () => setImmediate(next));
  };
  next();
}

async function timeSetups(lab: Lab, seconds: number) {
  const stop = await startTraffic(lab.host('red1'), 'fresh', lab.host('red2'), SETUPS_PER_SECOND);
  await sleep(seconds * 1000);
  const { sent, timesMs } = await stop();
  // The sender's own first packets run cold code.
  return { sent, failed: sent - timesMs.length, p99: percentile(timesMs.slice(SETUPS_PER_SECOND / 4), 99) };
}

export function loadSwitch(
  program: string[],
  setup: Setup,
  flood: Flood,
  limit: number | undefined,
  seconds: number,
): Promise<LoadResult> {
  const limits = { [flood === 'requests' ? 'messages_per_second' : 'new_flows_per_second']: limit };
  const slices = {
    red: { flowspace: [subnet(1)] },
    blue: { flowspace: [subnet(2)], ...(limit && { limits }) },
  };

  return inScene(
    setup,
    FOUR_HOSTS,
    () => ({ program, slices }),
    async (lab, proxy) => {
      // The switch rechecks its whole flow cache at each flow-mod; these one-packet flows need not linger there.
      await lab.ovs.vsctl('set', 'Open_vSwitch', '.', 'other_config:max-idle=500');
      const tap = await startTap(proxy.port);
      await lab.setControllers(tap.target);
      const [, blue] = await startGuests(proxy);
      await startTraffic(lab.host('red2'), 'echo');
      await timeSetups(lab, seconds / 4);
      const quiet = await timeSetups(lab, seconds);

      if (flood === 'requests') floodRequests(blue);
      else await startTraffic(lab.host('blue1'), 'flood', lab.host('blue2'), FLOOD_PACKETS_PER_SECOND);
      await sleep(WARM_MS);
      const sample = () => ({
        at: performance.now() / 1000,
        seen: tap.seen[flood],
        cpu: cpuSeconds(lab.ovs.pid),
      });
      const before = sample();
      // Drop rules let packet-ins through in bursts, so their rate needs the longer time.
      const flooded = await timeSetups(lab, 2 * seconds);
      const after = sample();
      blue.close();
      return {
        seenPerSecond: (after.seen - before.seen) / (after.at - before.at),
        switchCpuPercent: (100 * (after.cpu - before.cpu)) / (after.at - before.at),
        quietP99Ms: quiet.p99,
        floodedP99Ms: flooded.p99,
        setups: flooded.sent,
        failedSetups: flooded.failed,
      };
    },
  );
}

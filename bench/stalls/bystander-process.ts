/**
 * Two switches and the controller of a slice that only watches the clock. They have a process of their own, in which
 * nothing takes long. The first switch is the one that the busy slice fills.
 */
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { eventually } from '@flowprism/lab';
import { NO_DATA } from '@flowprism/openflow';
import type { Version } from '@flowprism/openflow';
import { EmulatedSwitch } from '../rig/emulated-switch.ts';
import { Responder } from '../rig/responder.ts';
import { packets } from '../rig/traffic.ts';
import type { Prefix } from '../rig/traffic.ts';
import { Probe } from './probe.ts';

const version = Number(process.argv[2]) as Version;
const responder = await Responder.listen(version);
const switches: EmulatedSwitch[] = [];
const setUps: Probe[] = [];
const echoes: Probe[] = [];
const ownPauses = monitorEventLoopDelay({ resolution: 2 });
ownPauses.enable();

/** A flow-mod counts when its bytes arrive: how long the switch then takes is not the proxy's doing. */
function probeSetUps(pid: number, device: EmulatedSwitch, prefix: Prefix): Probe {
  const [packet] = packets([prefix], 1);
  const mac = packet!.frame.subarray(6, 12);
  device.load([packet!]);
  // Node would read this socket 32 times in a row, and the answers on the others would lie unread.
  device.socket.on('data', () => {
    device.socket.pause();
    setImmediate(() => device.socket.resume());
  });
  const probe = new Probe(pid, () => device.send(1));
  let tail = NO_DATA;
  device.socket.prependListener('data', (chunk: Buffer) => {
    if (chunk.includes(mac) || Buffer.concat([tail, chunk.subarray(0, 5)]).includes(mac)) probe.answered();
    tail = chunk.subarray(-5);
  });
  return probe;
}

const calls = {
  port: () => responder.port,

  async connect(pid: number, port: number, capacity: number, prefix: Prefix) {
    for (const dpid of [1, 2]) switches.push(await EmulatedSwitch.connect(port, dpid, version, { capacity }));
    await eventually('the proxy to dial the bystander', () => responder.sockets.size === switches.length);
    setUps.push(...switches.map((device) => probeSetUps(pid, device, prefix)));
    const bySocket = new Map(
      [...responder.sockets].map((socket) => [
        socket,
        new Probe(pid, () => responder.send(socket, { type: 'echoRequest', xid: 0, data: NO_DATA })),
      ]),
    );
    responder.onEchoReply = (socket) => bySocket.get(socket)?.answered();
    echoes.push(...bySocket.values());
  },

  /** What has been done to the first switch's entries. */
  counts: () => switches[0]!.table!.counts,

  /** The longest waits since the last call. */
  async waits() {
    const [same, other, ...rest] = await Promise.all([...setUps, ...echoes].map((probe) => probe.take()));
    const own = ownPauses.max / 1e6;
    ownPauses.reset();
    return {
      own,
      echo: Math.max(...rest.map(({ ms }) => ms)),
      same: same!.ms,
      other: other!.ms,
      cpu: Math.max(...rest.map(({ cpuMs }) => cpuMs)),
    };
  },
};

export type Calls = typeof calls;

process.on('disconnect', () => process.exit());
process.on('message', ([name, ...args]: [keyof Calls, ...unknown[]]) => {
  const result = (calls[name] as (...args: unknown[]) => unknown)(...args);
  void Promise.resolve(result).then((value) => process.send!({ value }));
});
process.send!({});

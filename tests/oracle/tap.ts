import { once } from 'node:events';
import { closeSync, openSync, readSync } from 'node:fs';
import { join } from 'node:path';
import { type DummyOvs, type DummySwitch, eventually, Peer } from '@flowprism/lab';
import { OF10, Port, type Version } from '@flowprism/openflow';
import { PORTS } from './packets.ts';

export interface Sighting {
  port: number;
  frame: Buffer;
}

/** A dummy port drops what it receives beyond this many frames. */
export const BATCH = 100;
/** The most that Open vSwitch can queue for a management connection, whose socket takes some 250 more. It drops the rest. */
const QUEUED_PACKET_INS = 512;
/** Each may become three packet-ins, and none of them may be read before the last is made. */
const FRAMES_AT_ONCE = 240;
const FILE_HEADER = 24;
const RECORD_HEADER = 16;
const buffer = Buffer.alloc(1 << 23);

/** Feeds a bridge real frames, and reads what leaves each port from capture files, which lose nothing. */
export class Tap {
  private fed = 0;

  private constructor(
    private readonly ovs: DummyOvs,
    readonly bridge: DummySwitch,
    private peer: Peer,
    private readonly files: { port: number; fd: number; at: number }[],
  ) {}

  static async add(ovs: DummyOvs, name: string, version: Version, spec = {}): Promise<Tap> {
    const bridge = await ovs.addSwitch(name, {
      ports: PORTS,
      openflow: [version === OF10 ? '1.0' : '1.3'],
      ...spec,
    });
    const devices = [[Port.LOCAL, name], ...PORTS.map((port) => [port, bridge.portName(port)])];
    const path = (device) => join(ovs.dir, `${device}.pcap`);
    await ovs.vsctl(
      ...['set', 'Bridge', name, `other_config:controller-queue-size=${QUEUED_PACKET_INS}`],
      ...devices.flatMap(([, device]) => [
        '--',
        'set',
        'Interface',
        device,
        `options={tx_pcap="${path(device)}"}`,
      ]),
    );
    return new Tap(
      ovs,
      bridge,
      await Peer.connect(bridge.mgmtSocket, version),
      devices.map(([port, device]) => ({ port, fd: openSync(path(device), 'r'), at: FILE_HEADER })),
    );
  }

  /** At most BATCH frames for each port. When this returns, the datapath has handled them. */
  async feed(frames: Sighting[]): Promise<void> {
    for (let at = 0; at === 0 || at < frames.length; at += FRAMES_AT_ONCE)
      await this.feedAtOnce(frames.slice(at, at + FRAMES_AT_ONCE));
  }

  private async feedAtOnce(frames: Sighting[]): Promise<void> {
    const calls = PORTS.map((port) => {
      const hex = frames.filter((item) => item.port === port).map(({ frame }) => frame.toString('hex'));
      return hex.length > 0 && this.ovs.appctl('netdev-dummy/receive', this.bridge.portName(port), ...hex);
    });
    await Promise.all(calls);
    this.fed += frames.length;
    await eventually('the datapath to take the frames', async () => {
      const { entries } = await this.peer.stats({ kind: 'port', port: Port.ANY });
      return entries.reduce((sum, { rxPackets }) => sum + Number(rxPackets), 0) === this.fed;
    });
  }

  /** Makes the bridge dial its controller now. That closes its management connections too. */
  async redial(): Promise<void> {
    const closed = once(this.peer.socket, 'close');
    await this.bridge.reconnect();
    await closed;
    this.peer = await Peer.connect(this.bridge.mgmtSocket, this.peer.version);
  }

  /** The frames sent since the last call. */
  take(): Sighting[] {
    const sent = [];
    for (const file of this.files) {
      const bytes = Buffer.from(buffer.subarray(0, readSync(file.fd, buffer, 0, buffer.length, file.at)));
      file.at += bytes.length;
      for (let at = 0, end; at < bytes.length; at = end) {
        end = at + RECORD_HEADER + bytes.readUInt32LE(at + 8);
        sent.push({ port: file.port, frame: bytes.subarray(at + RECORD_HEADER, end) });
      }
    }
    return sent;
  }

  close(): void {
    this.peer.close();
    for (const { fd } of this.files) closeSync(fd);
  }
}

import { eventually, Peer } from '@flowprism/lab';
import * as of from '@flowprism/openflow';

/** A controller's connection to a management socket, of a bridge or of a slice: both are driven alike. */
export class Channel {
  readonly packetIns: of.PacketIn[] = [];
  readonly removals: of.FlowRemoved[] = [];
  private xid = 0;

  static async open(path: string, version: of.Version): Promise<Channel> {
    const channel = new Channel(await Peer.connect(path, version));
    // Open vSwitch sends no events on a management socket until it has a miss length.
    await channel.submit([{ type: 'setConfig', xid: 0, flags: 0, missSendLen: of.WHOLE_PACKET }]);
    return channel;
  }

  private constructor(readonly peer: Peer) {
    peer.on('message', (message) => {
      if (message.type === 'packetIn') this.packetIns.push(message);
      if (message.type === 'flowRemoved') this.removals.push(message);
    });
  }

  /** Sends the messages and a barrier in one write. Returns, for each, the error that it got, if any. */
  async submit(messages: of.Message[]): Promise<(of.ErrorMessage | undefined)[]> {
    const stamped = messages.map((message) => ({ ...message, xid: ++this.xid }));
    this.peer.socket.cork();
    const applied = this.peer.apply(...stamped);
    this.peer.socket.uncork();
    const errors = await applied;
    return stamped.map(({ xid }) => errors.find((error) => error.xid === xid));
  }

  /** The entries of a statistics reply, or else its body in a list. */
  async stats(request: of.StatsRequestBody) {
    const body = await this.peer.stats(request);
    return body.entries ?? [body];
  }

  flows(filter: Partial<of.FlowFilter> = {}, kind: 'flow' | 'aggregate' = 'flow'): Promise<of.FlowStats[]> {
    return this.stats({ ...of.flowMod({ tableId: of.ALL_TABLES }), ...filter, kind });
  }

  /** As text, like `meters`. */
  async groups(): Promise<string[]> {
    return (await this.stats({ kind: 'groupDesc' })).map(
      (group) =>
        `${of.describe({ ...group, type: 'groupMod', xid: 0, command: 0 })} ${group.buckets.map(({ weight, watchPort }) => [weight, watchPort])}`,
    );
  }

  async meters(): Promise<string[]> {
    const meters = await this.stats({ kind: 'meterConfig', meterId: of.Meter.ALL });
    return meters.map(({ meterId, bands }) => `${meterId} ${bands.map(({ rate }) => rate)}`);
  }

  async ports(): Promise<of.PortDesc[]> {
    if (this.peer.version === of.OF13) return this.stats({ kind: 'portDesc' });
    return (await this.peer.request({ type: 'featuresRequest' })).ports;
  }

  /** Gives events time to arrive. The caller's comparison says which did not. */
  async awaitEvents(enough: () => boolean): Promise<void> {
    await this.peer.barrier();
    await eventually('events', enough).catch(() => {});
  }
}

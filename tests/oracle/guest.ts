import assert from 'node:assert/strict';
import { type DummyOvs, eventually } from '@flowprism/lab';
import * as of from '@flowprism/openflow';
import { Channel } from './channel.ts';
import { Tap } from './tap.ts';

const UNUSED_TYPE = 0x9999;

/** Open vSwitch reports an exact 1.0 match at the top priority, whatever was written. */
export function identity({ tableId, priority, match, exact }: of.FlowIdentity): string {
  return `table=${tableId} priority=${exact ? 0xffff : priority} ${of.formatMatch(match)}`;
}

export function flowText(flow: of.FlowStats): string {
  const { cookie, idleTimeout, hardTimeout, flags, instructions } = flow;
  const state = `cookie=${cookie.toString(16)} idle=${idleTimeout} hard=${hardTimeout} flags=${flags & of.FlowFlag.SEND_FLOW_REM}`;
  return `${identity(flow)} ${state} actions=${of.formatInstructions(instructions)}`;
}

export const deletion = (rule) =>
  of.flowMod({ ...rule, command: of.FlowCommand.DELETE_STRICT, instructions: {} });

const removalText = (removed: of.FlowRemoved) =>
  `${identity(removed)} cookie=${removed.cookie.toString(16)} reason=${removed.reason} idle=${removed.idleTimeout}`;

/** Fails with the lines that only one side has. */
export function assertAlike(what: string, shared: string[], alone: string[]): void {
  const missing = [...alone];
  const extra = shared.filter((line) => {
    const index = missing.indexOf(line);
    return index < 0 || !missing.splice(index, 1);
  });
  const lines = [
    ...extra.map((line) => `only through the proxy: ${line}`),
    ...missing.map((line) => `only in private:        ${line}`),
  ];
  assert.ok(lines.length === 0, `${what} differ\n${lines.join('\n')}`);
}

/** A well-behaved guest, with its slice of the shared bridge and a bridge of its own to compare that with. */
export class Guest {
  shared!: Channel;
  /** What its tables held when last read, and what it has asked to add since. */
  rules = [];
  /** False while its rules are not meant to act as they do in private. */
  comparable = true;
  readonly history: string[] = [];
  /** The packets of the last batch that wait for it in the switch's buffers. */
  readonly buffered = [];

  static async add(ovs: DummyOvs, name: string, version: of.Version): Promise<Guest> {
    const tap = await Tap.add(ovs, name, version);
    return new Guest(name, version, tap, await Channel.open(tap.bridge.mgmtSocket, version));
  }

  private constructor(
    readonly name: string,
    readonly version: of.Version,
    readonly tap: Tap,
    readonly alone: Channel,
  ) {}

  /** Makes the private bridge one with just these ports: it sends nothing out of the others. */
  async keepPorts(ports: number[]): Promise<void> {
    const mask = of.PortConfig.NO_FWD;
    const mods = (await this.alone.ports()).map(({ port, mac }) => ({
      type: 'portMod',
      xid: 0,
      port,
      mac,
      mask,
      config: ports.includes(port) ? 0 : mask,
      advertise: 0,
    }));
    assert.deepEqual((await this.alone.submit(mods)).filter(Boolean), []);
  }

  /** Open vSwitch sends a 1.3 controller no flow-removed for the rules that go with a meter, so those are deleted first. */
  async submitAlone(messages: of.Message[]): Promise<(of.ErrorMessage | undefined)[]> {
    const { alone } = this;
    const at = messages.findIndex(
      ({ type, command }) => type === 'meterMod' && command === of.ModCommand.DELETE,
    );
    if (at < 0) return alone.submit(messages);
    const earlier = await alone.submit(messages.slice(0, at));
    const users = (await alone.flows()).filter(
      ({ instructions }) => instructions.meter === messages[at].meterId,
    );
    await alone.submit(users.map(deletion));
    return [
      ...earlier,
      ...(await alone.submit([messages[at]])),
      ...(await this.submitAlone(messages.slice(at + 1))),
    ];
  }

  /** Open vSwitch may send a flow-removed long after the barrier reply, but not after that of a later removal. */
  async forgetRemovals(): Promise<void> {
    const { shared, alone } = this;
    const match = of.Match.ALL.with('eth_type', UNUSED_TYPE);
    const last = of.flowMod({ match, flags: of.FlowFlag.SEND_FLOW_REM });
    await alone.submit([last, deletion(last)]);
    await eventually('the last removal', () => alone.removals.some((removed) => removed.match.equals(match)));
    shared.removals.length = alone.removals.length = 0;
  }

  /** Asks both sides the same, and compares the answers. Returns the two. */
  async compare(what: string, read: (channel: Channel) => Promise<unknown[]>, text = String) {
    const [shared, alone] = await Promise.all([read(this.shared), read(this.alone)]);
    assertAlike(`${this.name}'s ${what}`, shared.map(text), alone.map(text));
    return [shared, alone];
  }

  async compareFlows(): Promise<of.FlowStats[][]> {
    const flows = await this.compare('flows', (channel) => channel.flows(), flowText);
    // Requests are drawn from these, and after a restart the proxy lists them in the switch's order, which varies.
    this.rules = flows[0].toSorted((a, b) => (identity(a) < identity(b) ? -1 : 1));
    return flows;
  }

  async compareSelection(filter: Partial<of.FlowFilter>): Promise<void> {
    const what = `flows that ${of.describe(of.flowMod(filter))} out_port=${filter.outPort} out_group=${filter.outGroup} selects`;
    await this.compare(what, (channel) => channel.flows(filter), flowText);
    await this.compare(
      `counts of ${what}`,
      (channel) => channel.flows(filter, 'aggregate'),
      ({ flows }) => flows,
    );
  }

  async compareGroupsAndMeters(): Promise<void> {
    await this.compare('groups', (channel) => channel.groups());
    await this.compare('meters', (channel) => channel.meters());
  }

  /** The flow-removed messages since the last call. */
  async compareRemovals(): Promise<number> {
    const { shared, alone } = this;
    // Open vSwitch may send them after the barrier reply, on either side.
    const texts = ({ removals }) => removals.map(removalText).sort().join();
    await shared.awaitEvents(() => texts(shared) === texts(alone));
    const [heard] = await this.compare(
      'flow-removed messages',
      async (channel) => channel.removals.splice(0),
      removalText,
    );
    return heard.length;
  }

  close(): void {
    this.shared?.peer.close();
    this.alone.peer.close();
    this.tap.close();
  }
}

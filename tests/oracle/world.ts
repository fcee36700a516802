import assert from 'node:assert/strict';
import { accepts, DummyOvs, eventually, ProxyProcess } from '@flowprism/lab';
import * as of from '@flowprism/openflow';
import { FLOWPRISM } from '../support/index.ts';
import { Channel } from './channel.ts';
import { Guest, assertAlike } from './guest.ts';
import { type Mode, OTHER_MAKES } from './modes.ts';
import { Dice, randomPacket } from './packets.ts';
import { ownerOf, portsOf, randomSlice, type Slice, sliceFile } from './policies.ts';
import type { Circumstances } from './refusals.ts';
import type { Setting } from './requests.ts';
import { type Cut, Shim } from './shim/shim.ts';
import { Tap } from './tap.ts';

const { OF10, OF13 } = of;

const NAMES = ['alice', 'bob', 'carol', 'mallory', 'monitor'];
const DPID = 1;

export class Tally extends Map<string, number> {
  add(what: string, count = 1): void {
    this.set(what, (this.get(what) ?? 0) + count);
  }
}

/** A guest that has no private bridge. What it does must only leave the others alone. */
export interface Outsider {
  name: string;
  version: of.Version;
  shared?: Channel;
  rules: of.FlowIdentity[];
  history: string[];
  /** The serial numbers of the packets that it owned or could watch. */
  mayHear: Set<number>;
}

/** One Open vSwitch with a shared bridge behind the proxy, and a private bridge for each well-behaved guest. */
export class World {
  readonly dice: Dice;
  slices: Slice[] = [];
  cramped = false;
  ovs!: DummyOvs;
  proxy!: ProxyProcess;
  tap!: Tap;
  /** Set on another make of switch. */
  shim?: Shim;
  lastBufferId = 0;
  readonly guests: Guest[] = [];
  readonly hostile: Outsider;
  readonly monitor: Outsider;
  private serial = 0;

  constructor(
    readonly mode: Mode,
    readonly seed: number,
    readonly tally: Tally,
    readonly long = false,
  ) {
    // Each other make gets scenarios of its own.
    this.dice = new Dice(seed + 100_000 * (OTHER_MAKES.indexOf(mode) + 1));
    [this.hostile, this.monitor] = NAMES.slice(3).map((name) => ({
      name,
      version: this.dice.pick([OF10, OF13, OF13]),
      rules: [],
      history: [],
      mayHear: new Set(),
    }));
    do this.slices = NAMES.map((name) => this.drawSlice(name));
    while (!this.isLively());
  }

  get everyone(): (Guest | Outsider)[] {
    return [...this.guests, this.hostile, this.monitor];
  }

  /** `cuts` are for the first connections of another make of switch. */
  async start(cuts: Cut[] = []): Promise<void> {
    const { strategy, version, habits, fixedEntry, config } = this.mode;
    const slices = Object.fromEntries(this.slices.map((slice) => [slice.name, sliceFile(slice)]));
    this.proxy = new ProxyProcess({
      program: FLOWPRISM,
      slices,
      strategy: habits ? 'auto' : strategy,
      config,
    });
    [this.ovs] = await Promise.all([DummyOvs.start(), this.proxy.start()]);
    this.tap = await Tap.add(this.ovs, 'shared', version, {
      dpid: DPID,
      controllers: habits ? [] : [this.proxy.target],
    });
    // Its flow cache can give a packet the VLAN priority of an earlier one, where a rule strips a tag and sets another.
    // With no cache at all, each packet is also counted as it passes.
    await this.ovs.disableCache();
    if (fixedEntry) await this.tap.bridge.ofctl('add-flow', fixedEntry);
    if (habits) {
      // Its dice are its own, since how often it throws them depends on timing.
      this.shim = await Shim.start(
        this.tap.bridge.mgmtSocket,
        this.proxy.port,
        version,
        habits(),
        new Dice(this.seed),
      );
      this.shim.plan = cuts;
    }
    for (const [index, version] of [OF10, OF13, this.dice.pick([OF10, OF13, OF13])].entries()) {
      this.guests.push(await Guest.add(this.ovs, NAMES[index], version));
    }
    await this.reconnect();
    assert.equal((await this.proxy.logged(/switch connected/)).strategy, strategy);
  }

  /** Waits until the shim has made all the cuts of its plan, and the switch is served. A cut that is due too late is made now. */
  async reconnect(): Promise<void> {
    const { shim } = this;
    const calm = async () => {
      const socket = shim.proxy;
      if (!socket || !(await accepts(this.proxy.mgmtSocket(NAMES[0], DPID))) || shim.proxy !== socket)
        return false;
      return shim.plan.length === 0 || shim.cut();
    };
    if (shim) await eventually('the switch to be served', calm, { timeoutMs: 90_000, intervalMs: 20 });
    for (const { shared, history } of shim ? this.everyone : []) {
      shared?.peer.close();
      history.push('--- the switch has connected');
    }
    await this.connect();
  }

  /** A flow-removed is lost with the connection that it was due on. */
  async forgetRemovals(): Promise<void> {
    await Promise.all(this.guests.map((guest) => guest.forgetRemovals()));
  }

  /** Connects each guest that has no connection, and gives the private bridges their slices' ports. */
  async connect(): Promise<void> {
    for (const guest of this.everyone) {
      if (guest.shared && !guest.shared.peer.closed) continue;
      guest.shared = await Channel.open(await this.proxy.serving(guest.name, DPID), guest.version);
      // One rule can become tens of thousands of entries, and the shim pauses at hundreds of those.
      if (this.shim) guest.shared.peer.answerMs = 180_000;
    }
    for (const guest of this.guests) {
      const ports = portsOf(this.slice(guest.name));
      const shown = (await guest.shared.ports()).map(({ port }) => port);
      assertAlike(`${guest.name}'s ports`, shown.map(of.formatPort), ports.map(of.formatPort));
      await guest.keepPorts(ports);
    }
  }

  slice(name: string): Slice {
    return this.slices.find((slice) => slice.name === name);
  }

  drawSlice(name: string): Slice {
    return randomSlice(
      this.dice,
      name,
      NAMES.indexOf(name),
      this.mode.version,
      name === 'monitor' ? 'read-only' : 'allow',
    );
  }

  /** Whether each slice that may write owns a fair part of the packets. */
  isLively(): boolean {
    const owners = Array.from({ length: 300 }, () => ownerOf(this.slices, randomPacket(this.dice)));
    return NAMES.slice(0, 4).every((name) => owners.filter((owner) => owner === name).length >= 10);
  }

  nextSerial(): number {
    return ++this.serial;
  }

  settingOf({ name, version, rules }: Guest | Outsider): Setting {
    const { dice, mode, slices } = this;
    const ownPacket = () => {
      for (;;) {
        const packet = randomPacket(dice);
        if (ownerOf(slices, packet) === name || dice.chance(0.01)) return packet;
      }
    };
    const tables = mode.strategy === 'pipeline' && version === OF13 ? 3 : 1;
    const modern = mode.version === OF10 ? 0.1 : 1;
    return {
      dice,
      version,
      tables,
      modern,
      mayPuntRewritten: mode.version === OF13,
      ports: portsOf(this.slice(name)),
      ownPacket,
      rules,
    };
  }

  circumstancesOf({ name }: Guest): Circumstances {
    const { dice, slices, mode, cramped } = this;
    return {
      dice,
      slices,
      slice: this.slice(name),
      switchVersion: mode.version,
      lacks: mode.lacks ?? {},
      cramped,
    };
  }

  /** All that it takes to understand a failure. */
  async report(): Promise<string> {
    const parts = this.everyone.map(({ name, version, history }) =>
      [
        `${name}, version ${version}: ${JSON.stringify(sliceFile(this.slice(name)))}`,
        ...history.slice(-40),
      ].join('\n  '),
    );
    const flows = await this.tap?.bridge.flows().catch(() => []);
    const overflows = await this.ovs?.appctl('coverage/read-counter', 'rconn_overflow').catch(String);
    return [
      ...parts,
      `The shared bridge:\n${flows?.join('\n')}`,
      ...(this.shim?.complaints ?? []),
      this.proxy.output.replace(/.*"msg":"refused: .*\n/g, '').slice(-4000),
      `Packet-ins that Open vSwitch dropped from a full queue: ${overflows}`,
      this.ovs?.state,
    ].join('\n\n');
  }

  async stop(): Promise<void> {
    for (const guest of this.guests) guest.close();
    for (const { shared } of [this.hostile, this.monitor]) shared?.peer.close();
    this.shim?.stop();
    this.tap?.close();
    await Promise.all([this.proxy?.stop(), this.ovs?.stop()]);
  }
}

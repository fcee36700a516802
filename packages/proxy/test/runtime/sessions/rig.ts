/* The whole proxy on a clock that the test moves, with scripted switches that can be slow, mute or wrong. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { decode, encode, FlowCommand, flowMod, Framer, ModCommand, NO_DATA } from '@flowprism/openflow';
import { OF10, OF13, output, Port } from '@flowprism/openflow';
import { pino } from 'pino';
import { stringify } from 'yaml';
import { loadSettings } from '../../../src/runtime/config/settings.ts';
import { inProcessConnection } from '../../../src/runtime/connections/in-process.ts';
import { FolderSource } from '../../../src/runtime/policy/folder-source.ts';
import { Proxy } from '../../../src/runtime/proxy.ts';
import { StateFolder } from '../../../src/runtime/state/state-folder.ts';
import { entryKey } from '../../../src/engine/strategies/entry.ts';
import { match, portDesc, TestGuest } from '../../rig.ts';

export const DPID = '0000000000000001';
const TICK_MS = 250;
const TURNS_PER_TICK = 24;

export const to = (port) => ({ apply: [output(port, 0)] });
export const rule = (text, port, fields = {}) =>
  flowMod({ match: match(text), instructions: to(port), ...fields });

export class Network {
  time = performance.now();
  logs = [];
  events = [];
  switches = [];
  proxy;
  #tick;

  static async start(t, slices, config = {}) {
    const network = new Network();
    const dir = t.testdir();
    const flags = {
      slices: join(dir, 'slices'),
      state: join(dir, 'state'),
      config: join(dir, 'flowprism.yaml'),
    };
    mkdirSync(flags.slices);
    writeFileSync(flags.config, stringify(config));
    for (const [name, slice] of Object.entries(slices))
      writeFileSync(join(flags.slices, `${name}.yaml`), stringify(slice));
    const log = pino({}, { write: (line) => network.logs.push(JSON.parse(line)) });
    const store = await StateFolder.open(flags.state, log);
    const parts = { settings: loadSettings(flags), source: new FolderSource(flags.slices), store, log };
    const { setInterval } = globalThis;
    performance.now = () => (network.time += 1 / 1024);
    globalThis.setInterval = (tick, ms) =>
      ms === TICK_MS ? void (network.#tick = tick) : setInterval(tick, ms);
    network.proxy = new Proxy(parts);
    globalThis.setInterval = setInterval;
    network.proxy.observe((event) => network.events.push(event));
    network.journal = join(flags.state, 'journal', `${DPID}.journal`);
    t.teardown(async () => {
      await network.proxy.close();
      delete performance.now;
    });
    return network;
  }

  get served() {
    return this.proxy.switch(DPID);
  }

  get alarms() {
    return this.proxy.alarms.list();
  }

  /** A guest that needs no socket. Await `settle` before taking its replies. */
  guest(slice, version = this.served.datapath.facts.version) {
    return new TestGuest({ datapath: this.served.datapath }, slice, version, true);
  }

  /** Connects the switch, and gives slice `a` two rules on it. */
  async serveWithRules(device) {
    device.connect();
    await this.advance(250);
    const guest = this.guest('a');
    guest.write(rule('tcp', 2));
    guest.write(rule('udp', Port.FLOOD));
    await this.advance(500);
  }

  async settle() {
    for (let turn = 0; turn < TURNS_PER_TICK; turn++) await nextTurn();
  }

  async advance(ms, eachTick = () => {}) {
    await this.settle();
    for (let left = ms; left > 0; left -= TICK_MS) {
      this.time += TICK_MS;
      eachTick();
      this.#tick();
      for (const each of this.switches) each.work();
      await this.settle();
    }
  }

  /** The process gets no processor for this long, and then its timers run first. */
  async stall(ms) {
    this.time += ms;
    this.#tick();
    await this.settle();
  }
}

export class ScriptedSwitch {
  table = new Map();
  groups = new Map();
  meters = new Map();
  /** Every flow-mod, group-mod and meter-mod, and the kind of every other request. */
  writes = [];
  requests = [];
  /** How long it thinks about a request, which holds up those behind it. */
  delay = (_request) => 0;
  /** Turns the replies to a request into those that are sent. They may be bytes. */
  tamper = (_request, replies) => replies;
  /** What it makes of an entry that it is given. */
  spell = (entry) => entry;
  /** Whether it has no room for a new entry. */
  refuses = (_flowMod) => false;
  #link;
  #queue = [];

  constructor(network, { version = OF13, ports = [1, 2, 3, 4], dpid = 1, software = '' } = {}) {
    Object.assign(this, { network, version, ports: ports.map(portDesc), dpid, software });
    network.switches.push(this);
  }

  get connected() {
    return !this.#link.destroyed;
  }

  connect(peer = 'test') {
    const [link, proxys] = inProcessConnection();
    const queue = (this.#queue = []);
    const framer = new Framer((_view, bytes, start, length) => {
      if (bytes[start + 1] === 0) return;
      queue.push({ request: decode(this.version, Buffer.from(bytes.subarray(start, start + length))) });
    });
    this.#link = link.on('data', (chunk) => (framer.push(chunk), this.work()));
    this.network.proxy.accept(proxys, peer);
    this.send({ type: 'hello', xid: 0 });
    return this;
  }

  async reconnect() {
    this.disconnect();
    await this.network.settle();
    this.writes = [];
    this.connect();
  }

  disconnect() {
    this.#link.destroy();
  }

  send(message) {
    if (this.connected) this.#link.write(Buffer.isBuffer(message) ? message : encode(this.version, message));
  }

  /** While it thinks, it reads no more. */
  work() {
    for (let next; (next = this.#queue[0]);) {
      const { request } = next;
      next.dueAt ??= this.network.time + this.delay(request);
      if (next.dueAt > this.network.time) return void this.#link.pause();
      this.#queue.shift();
      const replies = this.#obey(request).map((reply) => ({ ...reply, xid: request.xid }));
      for (const reply of this.tamper(request, replies)) this.send(reply);
    }
    this.#link?.resume();
  }

  put(mod) {
    const entry = this.spell({ ...mod, packets: 0n, bytes: 0n, durationSec: 0, durationNsec: 0 });
    this.table.set(entryKey(entry), entry);
  }

  /** Removes an entry, and says so if it was asked to. */
  remove(entry, reason) {
    this.table.delete(entryKey(entry));
    if (entry.flags & 1) this.send({ ...entry, type: 'flowRemoved', xid: 0, reason });
  }

  #obey(request) {
    const { type, body, command } = request;
    if (type.endsWith('Mod')) this.writes.push(request);
    else this.requests.push(kindOf(request));
    if (type === 'echoRequest') return [{ ...request, type: 'echoReply' }];
    if (type === 'barrierRequest') return [{ type: 'barrierReply' }];
    if (type === 'featuresRequest') {
      const features = { buffers: 0, tables: 8, auxiliaryId: 0, capabilities: 7, actions: 0xfff };
      const ports = this.version === OF10 ? this.ports : [];
      return [{ type: 'featuresReply', dpid: BigInt(this.dpid), ...features, ports }];
    }
    if (type === 'statsRequest') {
      const parts = this.#stats(body.kind).map((part) => ({ kind: body.kind, ...part }));
      return parts.map((part, index) => ({ type: 'statsReply', more: index < parts.length - 1, body: part }));
    }
    if (type === 'groupMod' && command === ModCommand.DELETE) this.groups.delete(request.groupId);
    else if (type === 'groupMod') this.groups.set(request.groupId, request);
    else if (type === 'meterMod') this.meters.set(request.meterId, request);
    if (type !== 'flowMod') return [];
    const old = this.table.get(
      entryKey(this.spell(this.version === OF10 ? { ...request, tableId: 0 } : request)),
    );
    if (command === FlowCommand.ADD && !old && this.refuses(request))
      return [{ type: 'error', kind: 'flowModFailed.tableFull', data: NO_DATA }];
    if (command === FlowCommand.ADD) this.put(request);
    else if (command === FlowCommand.DELETE) this.table.clear();
    else if (old && command === FlowCommand.DELETE_STRICT) this.remove(old, 2);
    else if (old) this.put({ ...old, instructions: request.instructions });
    return [];
  }

  /** Lists come in two parts or more. */
  #stats(kind) {
    const parts = (all) => {
      const size = Math.min(200, Math.ceil(all.length / 2) || 1);
      const count = Math.max(2, Math.ceil(all.length / size));
      return Array.from({ length: count }, (_, i) => ({ entries: all.slice(i * size, (i + 1) * size) }));
    };
    const any = { name: '', metadataMatch: 2n ** 64n - 1n, metadataWrite: 2n ** 64n - 1n, config: 0 };
    const { software } = this;
    return {
      desc: () => [{ manufacturer: '', hardware: 'scripted', software, serial: '', datapath: '' }],
      aggregate: () => [{ flows: this.table.size, packets: 0n, bytes: 0n }],
      flow: () => parts([...this.table.values()]),
      portDesc: () => parts(this.ports),
      groupDesc: () => parts([...this.groups.values()]),
      meterConfig: () => parts([...this.meters.values()]),
      groupFeatures: () => [
        {
          types: 15,
          capabilities: 15,
          maxGroups: Array(4).fill(0xffffff00),
          actions: Array(4).fill(2 ** 28 - 1),
        },
      ],
      meterFeatures: () => [{ maxMeters: 64, bandTypes: 2, capabilities: 15, maxBands: 1, maxColors: 0 }],
      tableFeatures: () =>
        parts(
          [0, 1, 2, 3, 4, 5, 6, 7].map((tableId) => ({ ...any, tableId, maxEntries: 1e6, properties: [] })),
        ),
    }[kind]();
  }
}

export const kindOf = (request) => request.body?.kind ?? request.type;

export const refusal = ({ xid }) => ({ type: 'error', xid, kind: 'badRequest.badMultipart', data: NO_DATA });

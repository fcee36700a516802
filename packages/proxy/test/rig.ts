/* A datapath with no sockets and a clock that the test moves, behind a scripted switch. */
import {
  buildFrame,
  decode,
  encode,
  FlowCommand,
  Framer,
  keyOf,
  Match,
  NO_BUFFER,
  NO_COOKIE,
  OF10,
  OF13,
} from '@flowprism/openflow';
import { compilePolicy, parseMatch, parsePacket } from '@flowprism/policy';
import { pino } from 'pino';
import { stringify } from 'yaml';
import { DEFAULT_SWITCH_SETTINGS } from '../src/engine/switch-settings.ts';
import { viewOf } from '../src/engine/wire/batch.ts';
import { Outbox } from '../src/engine/wire/outbox.ts';
import { SlicedDatapath } from '../src/engine/dispatch/sliced-datapath.ts';
import { FlowDriver } from '../src/engine/dispatch/flow-driver.ts';
import { finish } from '../src/engine/work.ts';
import { Journal } from '../src/engine/journal/journal.ts';
import { assignSliceIds } from '../src/runtime/state/slice-ids.ts';
import { entryKey } from '../src/engine/strategies/entry.ts';

export const LAYOUTS = {
  'flat 1.0': { version: OF10, strategy: 'flat' },
  'flat 1.3': { version: OF13, strategy: 'flat' },
  pipeline: { version: OF13, strategy: 'pipeline' },
};
export const ALL = { flowspace: [{ allow: 'all' }] };

/** One cube, in the words of ovs-ofctl. */
export function match(text) {
  const { cubes, ports } = parseMatch(text);
  return ports.isAll ? cubes[0] : cubes[0].with('in_port', [...ports][0]);
}

export const frame = (text) => buildFrame(parsePacket(text));

class End {
  outbox = new Outbox();
  peer = 'test';
  held = false;
  closedBecause = undefined;

  constructor(version) {
    this.outbox.version = version;
  }

  hold(held) {
    this.held = held;
  }

  close(reason) {
    this.closedBecause = reason;
  }

  takeBytes() {
    let taken = Buffer.alloc(0);
    this.outbox.drain((bytes) => Boolean((taken = Buffer.from(bytes))));
    return taken;
  }

  decode(bytes) {
    const messages = [];
    new Framer((_view, all, start, length) => {
      messages.push(decode(this.outbox.version, all.subarray(start, start + length)));
    }).push(bytes);
    return messages;
  }
}

export class TestGuest extends End {
  constructor(rig, slice, version, management) {
    super(version);
    this.rig = rig;
    this.slice = rig.datapath.slices.get(slice);
    this.guest = this.slice.attach(this, management);
  }

  /** Sends, lets the switch answer, and returns what came back. */
  send(...messages) {
    for (const message of messages) this.write(message);
    this.rig.settle();
    return this.take();
  }

  write(message) {
    const bytes = Buffer.isBuffer(message) ? message : encode(this.outbox.version, { xid: 0, ...message });
    this.rig.datapath.scheduler.submit(this.slice, this.guest, viewOf(bytes), 0);
  }

  /** The kinds of the errors that these messages drew. */
  errors(...messages) {
    return this.send(...messages).flatMap((reply) => (reply.type === 'error' ? [reply.kind] : []));
  }

  take() {
    return this.decode(this.takeBytes());
  }

  stats(body) {
    return this.send({ type: 'statsRequest', xid: 9, more: false, body }).flatMap(
      (reply) => reply.body.entries,
    );
  }

  flows() {
    const all = { tableId: 0xff, outPort: 0xffffffff, outGroup: 0xffffffff, cookie: 0n, cookieMask: 0n };
    return this.stats({ kind: 'flow', ...all, match: Match.ALL });
  }

  leave() {
    this.slice.detach(this.guest);
    this.rig.settle();
  }
}

/** A journal in memory. */
export class MemorySink {
  batches = [];
  complete = true;
  wantsSnapshot = false;
  takeStored = () => this.batches;
  append = (batch) => void this.batches.push(Buffer.from(batch));
  replace = (batch) => void (this.batches = [Buffer.from(batch)]);
  close() {}
}

export class Rig {
  time = 1_000_000;
  /** What the switch holds, and everything that it was sent but barriers, questions and its config. */
  table = new Map();
  config = { flags: 0, missSendLen: 128 };
  received = [];
  receivedBytes = [];
  events = [];
  sink = new MemorySink();
  /** Returns an error kind for a message that the switch should reject. */
  reject = () => undefined;
  /** Returns the parts of the reply to a question other than for flows. */
  answer = () => undefined;
  #ids = new Map();
  #flushes = [];
  #due = false;
  /** Each reading of the clock takes this long. Past the length of a turn, all long work is interrupted at every chance. */
  clockMs = 0;

  constructor(
    slices,
    { version = OF13, strategy = 'auto', settings = {}, facts = {}, buffers = 256, traced = false } = {},
  ) {
    Object.assign(this, { version, traced });
    this.settings = { ...DEFAULT_SWITCH_SETTINGS, strategy, ...settings };
    const features = {
      type: 'featuresReply',
      xid: 0,
      dpid: 1n,
      buffers,
      tables: 8,
      auxiliaryId: 0,
      capabilities: 0,
      actions: 0,
      ports: [],
    };
    const ports = [1, 2, 3, 4].map(portDesc);
    this.facts = {
      dpid: '0000000000000001',
      version,
      features,
      ports,
      answersBarriers: true,
      answersFlowStats: true,
      tables: [],
      ...facts,
    };
    this.#compile(slices);
    this.start();
  }

  /** Starts the proxy, or starts it again, on what the switch and the journal hold. */
  start() {
    this.link = new End(this.version);
    this.received = [];
    const host = {
      log: pino(
        { level: 'warn' },
        { write: (line) => this.events.push({ type: 'log', ...JSON.parse(line) }) },
      ),
      secret: Buffer.alloc(32, 7),
      clock: () => (this.time += this.clockMs),
      wake: (delay) => (this.#due ||= delay === 0),
      soon: (action) => this.#flushes.push(action),
      report: (event) => this.events.push(event),
      traced: () => this.traced,
    };
    const journal = new Journal(this.sink, (flush) => this.#flushes.push(flush));
    const parts = { facts: this.facts, link: this.link, host, journal };
    this.datapath = new SlicedDatapath(parts, this.#assignment(), (datapath) => new FlowDriver(datapath));
    this.driver = this.datapath.driver;
    this.driver.start(() => {});
    return this.sent();
  }

  guest(slice, version = this.version, management = false) {
    const guest = new TestGuest(this, slice, version, management);
    this.sent();
    return guest;
  }

  tables(slice) {
    return this.driver.tables(this.#ids.get(slice));
  }

  usage(slice) {
    return this.driver.usage(this.datapath.slices.get(slice));
  }

  reload(slices, failed) {
    this.beginReload(slices, failed);
    return this.sent();
  }

  beginReload(slices, failed) {
    this.#compile(slices);
    this.datapath.assign(this.#assignment(failed));
  }

  /** Does ahead the work of a `reload` to these slices. */
  prepare(slices) {
    this.#compile(slices);
    finish(this.driver.prepare(this.#assignment()));
  }

  /** What the switch has been sent since the last call. */
  sent() {
    this.settle();
    return this.received.splice(0);
  }

  advance(ms, step = 250) {
    for (const end = this.time + ms; this.time < end;) {
      this.time = Math.min(end, this.time + step);
      this.datapath.tick();
      this.settle();
    }
  }

  emit(message) {
    const bytes = Buffer.isBuffer(message) ? message : encode(this.version, { xid: 0, ...message });
    this.datapath.receive(viewOf(bytes), 0, this.time);
  }

  /** A table miss, labelled as the entries that the switch holds would label it. */
  packetIn(packet, fields = {}) {
    const key = parsePacket(packet);
    const data = fields.data ?? buildFrame(key);
    const metadata = this.lookUp(key)?.instructions.metadata?.value;
    const label = metadata
      ? { tableId: 1, context: Match.ALL.with('metadata', metadata) }
      : { tableId: 0, context: Match.ALL };
    const fixed = {
      bufferId: NO_BUFFER,
      totalLen: data.length,
      inPort: key[0] >>> 0,
      reason: 0,
      cookie: NO_COOKIE,
    };
    this.emit({ type: 'packetIn', ...fixed, ...label, ...fields, data });
  }

  lookUp(packet, tableId = 0) {
    const key =
      typeof packet === 'string' ? parsePacket(packet) : packet instanceof Match ? keyOf(packet) : packet;
    const hits = [...this.table.values()].filter(
      (entry) => entry.tableId === tableId && entry.match.matches(key),
    );
    return hits.sort((a, b) => b.priority - a.priority)[0];
  }

  /** The switch removes an entry, and says so if it was asked to. */
  expire(entry, reason) {
    this.table.delete(entryKey(entry));
    if (entry.flags & 1) this.emit({ ...entry, type: 'flowRemoved', xid: 0, reason });
  }

  settle() {
    while (this.turn());
  }

  /** One turn of the event loop. Returns whether anything happened. */
  turn() {
    const [bytes, due] = [this.link.takeBytes(), this.#due];
    this.#due = false;
    if (bytes.length > 0) this.receivedBytes.push(bytes);
    for (const message of this.link.decode(bytes)) this.#obey(message);
    if (due) this.datapath.wake();
    for (const flush of this.#flushes.splice(0)) flush();
    return due || bytes.length > 0;
  }

  #obey(message) {
    const { xid, type } = message;
    if (type === 'barrierRequest') return this.emit({ type: 'barrierReply', xid });
    if (type === 'getConfigRequest') return this.emit({ type: 'getConfigReply', xid, ...this.config });
    if (type === 'setConfig')
      return void (this.config = { flags: message.flags, missSendLen: message.missSendLen });
    if (type === 'statsRequest') {
      const flows = message.body.kind === 'flow' ? this.#listing() : [];
      const { kind } = message.body;
      const none = kind === 'groupDesc' || kind === 'meterConfig' ? [{ kind, entries: [] }] : flows;
      const parts = this.answer(message.body) ?? none;
      return parts.forEach((body, index) =>
        this.emit({ type: 'statsReply', xid, more: index < parts.length - 1, body }),
      );
    }
    this.received.push(message);
    const kind = this.reject(message);
    if (kind) return this.emit({ type: 'error', xid, kind, data: Buffer.alloc(0) });
    if (type !== 'flowMod') return;
    const old = this.table.get(entryKey(message));
    const fresh = { ...message, packets: 0n, bytes: 0n, durationSec: 0, durationNsec: 0 };
    if (message.command === FlowCommand.ADD) this.table.set(entryKey(message), fresh);
    else if (old && message.command === FlowCommand.MODIFY_STRICT) old.instructions = message.instructions;
    else if (message.command === FlowCommand.DELETE_STRICT) {
      const doomed = old ?? this.table.get(entryKey({ ...message, tableId: 0 }));
      if (doomed) this.expire(doomed, 2);
    }
  }

  #listing() {
    const [entries, parts] = [[...this.table.values()], []];
    do parts.push({ kind: 'flow', entries: entries.splice(0, 300) });
    while (entries.length > 0);
    return parts;
  }

  #compile(slices) {
    const files = Object.entries(slices).map(([name, slice]) => ({
      file: `${name}.yaml`,
      bytes: Buffer.from(stringify(slice, { aliasDuplicateObjects: false })),
    }));
    this.policy = compilePolicy(files, { previous: this.policy });
    this.#ids = assignSliceIds(this.#ids, Object.keys(slices));
  }

  #assignment(failed = {}) {
    const ownership = this.policy.on(this.facts.dpid);
    return {
      ownership,
      settings: this.settings,
      sliceId: (name) => this.#ids.get(name),
      failed: (name) => failed[name],
    };
  }
}

export function portDesc(port) {
  const speeds = { current: 0x20, advertised: 0, supported: 0, peer: 0, currentSpeed: 1e6, maxSpeed: 1e6 };
  return { port, mac: 0x020000000000 + port, name: `eth${port}`, config: 0, state: 0, ...speeds };
}

/**
 * Gathers the evidence on each port: LLDP, broadcast probes and BPDUs.
 *
 * Evidence that two ports are joined is slow to fade, because forgetting it too early makes a loop. It
 * ages by the rounds of probes that both switches have confirmed and neither has heard, so a slow switch or a
 * stalled controller forgets nothing.
 */
import { randomBytes } from 'node:crypto';
import { EthType, Port, PortConfig, PortState } from '@flowprism/openflow';
import type { Ethernet, PortDesc } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { Addresses } from '../steering/addresses.ts';
import type { Outbox } from '../switches/outbox.ts';
import { comparePorts, dpidOf, portId } from '../switches/ports.ts';
import type { PortId } from '../switches/ports.ts';
import { probeFrame, readBpdu, readProbeToken } from './frames.ts';
import type { Bpdu } from './frames.ts';
import type { PortFacts } from './segments.ts';

const ROUND_MS = 1000;
/** A new port carries no traffic until this many rounds, a short while apart, have shown what it is. */
const LISTEN_ROUNDS = 4;
const LISTEN_ROUND_MS = 150;
const SILENT_ROUNDS = 4;
const FORGET_ROUNDS = 20;

/** That another port was heard. */
interface Evidence {
  /** The rounds since then. */
  misses: number;
  /** The other port's round at the last of them. */
  theirRound?: number;
}

interface PortRecord {
  readonly id: PortId;
  /** Random, so that a host cannot claim to be a port that it has never heard. */
  readonly token: string;
  rounds: number;
  dueAt: number;
  readonly heard: Map<PortId, Evidence>;
  readonly neighbours: Map<PortId, Evidence>;
  bpdu?: Bpdu & { readonly round: number };
  stpChangedAt: number;
}

export class Survey {
  /** Set when `facts` may have changed. */
  dirty = false;
  /** How often every connected switch has confirmed another round of probes. At most once a second. */
  rounds = 0;
  onStpChange: (port: PortId) => void = () => {};
  private readonly ports = new Map<PortId, PortRecord>();
  /** The ports that have yet to end the present round. */
  private owing = new Set<PortRecord>();
  private roundEndsAt = 0;
  private now = 0;
  private readonly tokens = new Map<string, PortRecord>();

  constructor(
    private readonly outbox: Outbox,
    private readonly addresses: Addresses,
  ) {}

  /** Takes the whole port list of a switch. Ports that were known keep their evidence. */
  setPorts(dpid: Dpid, ports: Iterable<PortDesc>): void {
    const up = new Set([...ports].filter(isUp).map(({ port }) => portId(dpid, port)));
    for (const record of this.ports.values()) {
      if (dpidOf(record.id) === dpid && !up.delete(record.id)) this.forget(record);
    }
    for (const id of up) {
      const token = `flowprism-${randomBytes(8).toString('hex')}`;
      const record: PortRecord = {
        id,
        token,
        rounds: 0,
        dueAt: 0,
        heard: new Map(),
        neighbours: new Map(),
        stpChangedAt: -Infinity,
      };
      this.ports.set(id, record);
      this.tokens.set(token, record);
    }
  }

  get listening(): boolean {
    return [...this.ports.values()].some((record) => record.rounds < LISTEN_ROUNDS);
  }

  stpChangedAt(port: PortId): number {
    return this.ports.get(port)?.stpChangedAt ?? -Infinity;
  }

  frame(kind: 'lldp' | 'broadcast', port: PortId): Buffer | undefined {
    const record = this.ports.get(port);
    return record && probeFrame(kind, port, this.addresses.magnet(port), record.token);
  }

  tick(now: number): void {
    this.now = now;
    if (this.roundEndsAt <= now && ![...this.owing].some(({ id }) => this.outbox.reaches(id))) {
      this.rounds++;
      this.roundEndsAt = now + ROUND_MS;
      this.owing = new Set(this.ports.values());
    }
    for (const record of this.ports.values()) {
      if (record.dueAt > now) continue;
      const pause = record.rounds < LISTEN_ROUNDS ? LISTEN_ROUND_MS : ROUND_MS;
      record.dueAt = now + pause;
      this.outbox.post(record.id, this.frame('lldp', record.id)!);
      this.outbox.post(record.id, this.frame('broadcast', record.id)!, () => {
        // A slow switch must not make a link pass for a host port, so a round counts once it has sent it.
        record.dueAt = Infinity;
        void this.outbox.flushed(record.id).then((flushed) => {
          record.dueAt = this.now + pause;
          if (flushed) this.age(record);
        });
      });
    }
  }

  /** The port that sent the probe, if it is one of ours. */
  onProbe(port: PortId, frame: Ethernet): PortId | undefined {
    const here = this.ports.get(port);
    const sender = this.tokens.get(readProbeToken(frame) ?? '');
    if (!here || !sender || sender === here) return undefined;
    for (const [record, other] of [
      [here, sender],
      [sender, here],
    ] as const) {
      for (const seen of frame.ethType === EthType.LLDP
        ? [record.heard, record.neighbours]
        : [record.heard]) {
        if ((seen.get(other.id)?.misses ?? Infinity) >= SILENT_ROUNDS) this.dirty = true;
        seen.set(other.id, { misses: 0, theirRound: other.rounds });
      }
    }
    return sender.id;
  }

  onBpdu(port: PortId, frame: Ethernet, now: number): void {
    const record = this.ports.get(port);
    const bpdu = readBpdu(frame);
    if (!record || !bpdu) return;
    const before = record.bpdu;
    record.bpdu = { ...bpdu, round: record.rounds };
    if (before?.root !== bpdu.root || before.bridge !== bpdu.bridge) this.dirty = true;
    if (!before) return;
    const moved = before.root !== bpdu.root || before.cost !== bpdu.cost || before.internal !== bpdu.internal;
    if (moved) record.stpChangedAt = now;
    if (moved || before.topologyChange !== bpdu.topologyChange) this.onStpChange(port);
  }

  facts(): PortFacts[] {
    this.dirty = false;
    const ready = [...this.ports.values()].filter((record) => record.rounds >= LISTEN_ROUNDS);
    return ready
      .sort((a, b) => comparePorts(a.id, b.id))
      .map(({ id, heard, neighbours, bpdu }) => ({
        id,
        heard: [...heard].map(([port, { misses }]) => ({ port, silent: misses >= SILENT_ROUNDS })),
        neighbours: [...neighbours.keys()],
        root: bpdu?.root,
        bridge: bpdu?.bridge,
      }));
  }

  private age(record: PortRecord): void {
    this.owing.delete(record);
    if (++record.rounds === LISTEN_ROUNDS) this.dirty = true;
    for (const seen of [record.heard, record.neighbours]) {
      for (const [port, evidence] of seen) {
        const theirRound = this.ports.get(port)?.rounds;
        if (theirRound !== undefined && theirRound === evidence.theirRound) continue;
        evidence.theirRound = theirRound;
        if (++evidence.misses >= FORGET_ROUNDS) seen.delete(port);
        if (evidence.misses === SILENT_ROUNDS || evidence.misses >= FORGET_ROUNDS) this.dirty = true;
      }
    }
    if (record.bpdu && record.rounds - record.bpdu.round >= FORGET_ROUNDS) {
      record.bpdu = undefined;
      this.dirty = true;
    }
  }

  private forget(record: PortRecord): void {
    this.ports.delete(record.id);
    this.owing.delete(record);
    this.tokens.delete(record.token);
    this.dirty = true;
    // A link keeps its evidence at the far end, which then stays blocked and does not pass for a host port.
    for (const other of this.ports.values()) {
      if (!other.neighbours.has(record.id)) other.heard.delete(record.id);
    }
  }
}

function isUp({ port, config, state }: PortDesc): boolean {
  return port < Port.MAX && !(config & PortConfig.PORT_DOWN) && !(state & PortState.LINK_DOWN);
}

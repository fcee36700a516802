import { EVERY_FLOW, formatDpid, OF13, PortReason } from '@flowprism/openflow';
import type { FeaturesReply, Message, PortDesc, StatsReply, StatsRequestBody } from '@flowprism/openflow';
import type { Outbox } from '../connections/outbox.ts';
import { LIMITS } from '../limits.ts';
import type { SwitchFacts } from './facts.ts';
import { withTables } from './table-facts.ts';

const FIRST_BARRIER = 1;
const FEATURES = 2;
const LAST_BARRIER = 3;

/**
 * Asks a new switch what it is. Only its features are required. Barriers around the questions tell a
 * slow switch, which is worth waiting for, from one that will never answer.
 */
export class Handshake {
  readonly #outbox: Outbox;
  readonly #ports = new Map<number, PortDesc>();
  #features: FeaturesReply | undefined;
  #known: Omit<SwitchFacts, 'dpid' | 'version' | 'features' | 'ports'> = {
    answersBarriers: false,
    answersFlowStats: false,
    tables: [],
  };
  complete = false;

  constructor(outbox: Outbox) {
    this.#outbox = outbox;
    outbox.send({ type: 'barrierRequest', xid: FIRST_BARRIER });
    outbox.send({ type: 'featuresRequest', xid: FEATURES });
  }

  get identified(): boolean {
    return this.#features !== undefined;
  }

  /** Whether the switch will say when it has answered all that it is going to. */
  get willComplete(): boolean {
    return this.#known.answersBarriers;
  }

  /** What is known so far; call it once `identified`. */
  facts(): SwitchFacts {
    const features = this.#features!;
    const ports = [...this.#ports.values()];
    return {
      ...this.#known,
      dpid: formatDpid(features.dpid),
      version: this.#outbox.version,
      features,
      ports,
    };
  }

  receive(message: Message): void {
    if (message.type === 'portStatus') {
      if (message.reason === PortReason.DELETE) this.#ports.delete(message.port.port);
      else this.#addPorts([message.port]);
    } else if (message.type === 'featuresReply' && !this.#features) {
      this.#features = message;
      this.#addPorts(message.ports);
      this.#askTheRest();
    } else if (message.type === 'barrierReply') {
      this.#known = { ...this.#known, answersBarriers: true };
      this.complete = this.identified && message.xid === LAST_BARRIER;
    } else if (message.type === 'statsReply') {
      this.#learn(message);
    }
  }

  #askTheRest(): void {
    const bodies: StatsRequestBody[] = [{ kind: 'desc' }, { kind: 'aggregate', ...EVERY_FLOW }];
    if (this.#outbox.version === OF13) {
      bodies.push({ kind: 'portDesc' }, { kind: 'groupFeatures' }, { kind: 'meterFeatures' });
      bodies.push({ kind: 'tableFeatures', entries: [] });
    }
    bodies.forEach((body, index) => {
      this.#outbox.send({ type: 'statsRequest', xid: LAST_BARRIER + 1 + index, more: false, body });
    });
    this.#outbox.send({ type: 'barrierRequest', xid: LAST_BARRIER });
  }

  #learn({ body }: StatsReply): void {
    const known = this.#known;
    if (body.kind === 'portDesc') this.#addPorts(body.entries);
    else if (body.kind === 'aggregate') this.#known = { ...known, answersFlowStats: true };
    else if (body.kind === 'desc') this.#known = { ...known, description: body };
    else if (body.kind === 'groupFeatures') this.#known = { ...known, groups: body };
    else if (body.kind === 'meterFeatures') this.#known = { ...known, meters: body };
    else if (body.kind === 'tableFeatures') {
      this.#known = { ...known, tables: withTables(known.tables, body.entries) };
    }
  }

  #addPorts(ports: readonly PortDesc[]): void {
    for (const port of ports) if (this.#ports.size < LIMITS.portsPerSwitch) this.#ports.set(port.port, port);
  }
}

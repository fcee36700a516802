/** Ports and their queues. */
import { PortConfig, PortState } from '../../model/constants.ts';
import type { QueueConfigReply } from '../../model/messages.ts';
import type { PortDesc } from '../../model/stats.ts';
import {
  absent,
  after,
  converted,
  list,
  masked,
  padded,
  record,
  sized,
  text,
  u16,
  u32,
  u48,
} from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';
import { port10 } from '../fields/ports.ts';

/** In kbit/s, by feature bit. */
const SPEEDS = [1e4, 1e4, 1e5, 1e5, 1e6, 1e6, 1e7];
const RATES10 = 0x7f;
const STP_STATE = 3 << 8;
const ONLY_IN_10 = PortConfig.NO_STP | PortConfig.NO_RECV_STP | PortConfig.NO_FLOOD;

const speedOf = (features: number) => SPEEDS.findLast((_, bit) => features & (1 << bit)) ?? 0;

/** 1.3 puts four more rates between the rates and the media of 1.0. */
export const features10 = converted(
  u32,
  (bits) => (bits & RATES10) | ((bits & 0xf80) << 4),
  (bits) => (bits & RATES10) | ((bits >> 4) & 0xf80),
);

/** Of the spanning tree states, the model keeps only BLOCK, in which both bits are set. */
const state10 = converted(
  u32,
  (bits) => (bits & PortState.LINK_DOWN) | ((bits & STP_STATE) === STP_STATE ? PortState.BLOCKED : 0),
  (bits) => (bits & PortState.LINK_DOWN) | (bits & PortState.BLOCKED ? STP_STATE : 0),
);

export const portDesc10: Layout<PortDesc> = converted(
  record<Omit<PortDesc, 'currentSpeed' | 'maxSpeed'>>({
    port: port10(),
    mac: u48,
    name: text(16),
    config: u32,
    state: state10,
    current: features10,
    advertised: features10,
    supported: features10,
    peer: features10,
  }),
  (port) => ({ ...port, currentSpeed: speedOf(port.current), maxSpeed: speedOf(port.supported) }),
  (port) => port,
);

export const portDesc13 = record<PortDesc>({
  port: padded(u32, 4),
  mac: padded(u48, 2),
  name: text(16),
  config: masked(u32, ~ONLY_IN_10),
  state: u32,
  current: u32,
  advertised: u32,
  supported: u32,
  peer: u32,
  currentSpeed: u32,
  maxSpeed: u32,
});

type Queue = QueueConfigReply['queues'][number];
type Rates = Pick<Queue, 'minRate' | 'maxRate'>;

/** The properties that the model holds, by their type less one. */
function rates(names: readonly (keyof Rates)[]): Layout<Rates> {
  const rate = after(6, padded(u16, 6));
  return {
    read(reader) {
      const found: Rates = {};
      while (reader.remaining > 0) {
        const property = reader.element(2);
        const name = names[property.u16() - 1];
        if (name) found[name] = rate.read(property);
      }
      return found;
    },
    write(writer, queue) {
      names.forEach((name, index) => {
        const start = writer.at;
        if (queue[name] === undefined) return;
        rate.write(writer.u16(index + 1), queue[name]);
        writer.close(start, 2);
      });
    },
  };
}

function queues(layout: Layout<{ queueId: number; port: number; rates: Rates }>): Layout<readonly Queue[]> {
  return list(
    converted(
      layout,
      ({ rates, ...queue }): Queue => ({ ...queue, ...rates }),
      (queue) => ({ ...queue, rates: queue }),
    ),
  );
}

type QueueConfig = Pick<QueueConfigReply, 'port' | 'queues'>;

export const queueConfig10: Layout<QueueConfig> = converted(
  record<QueueConfig>({
    port: padded(port10('queueOpFailed.badPort'), 6),
    queues: queues(sized(4, record({ queueId: padded(u32, 4), port: absent(0), rates: rates(['minRate']) }))),
  }),
  ({ port, queues }): QueueConfig => ({ port, queues: queues.map((queue) => ({ ...queue, port })) }),
  (config) => config,
);

export const queueConfig13 = record<QueueConfig>({
  port: padded(u32, 4),
  queues: queues(
    sized(8, record({ queueId: u32, port: padded(u32, 8), rates: rates(['minRate', 'maxRate']) })),
  ),
});

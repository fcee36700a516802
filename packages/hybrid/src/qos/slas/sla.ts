import { EthType, Match } from '@flowprism/openflow';
import { type JsonSchema, parseRate } from '@flowprism/policy';
import { readFlows } from '../../config/path-spec.ts';
import { type Complain, isName, NAME_RULE, quote, readHostIp, within } from '../../config/values.ts';
import type { Requirement } from '../routing/quality.ts';

/** An SLA as it is written in a slice file or sent to the API. docs/qos.md describes each key. */
export interface SlaDocument {
  readonly name?: string;
  readonly match?: unknown;
  readonly from?: string;
  readonly to?: string;
  readonly vlan?: number;
  readonly one_way?: boolean;
  readonly delay?: string | number;
  readonly loss?: string | number;
  readonly bandwidth?: string | number;
}

export interface Sla {
  readonly name: string;
  /** Its IPv4 packets. */
  readonly cubes: readonly Match[];
  /** With these, its one flow is placed without waiting for traffic. */
  readonly ends?: { readonly from: number; readonly to: number; readonly vlan: number };
  readonly oneWay: boolean;
  readonly requirement: Requirement;
  /** With its name filled in. */
  readonly document: SlaDocument;
}

const amount = (description: string, example: string): JsonSchema => ({
  description,
  type: ['string', 'number'],
  examples: [example],
});
export const rateSchema = (description: string) => amount(description, '10Mbit');

export const SLA_SCHEMA: JsonSchema = {
  type: 'object',
  additionalProperties: false,
  properties: {
    name: { description: 'Default: sla-N, by its place in the list.', type: 'string', examples: ['voice'] },
    match: {
      description: 'The packets that it covers. Default: all IPv4.',
      type: ['string', 'object'],
      examples: ['udp,tp_dst=5060'],
    },
    from: {
      description: 'With `to`: the one flow to place at once.',
      type: 'string',
      examples: ['10.0.0.1'],
    },
    to: { description: 'The host at the other end.', type: 'string', examples: ['10.0.0.2'] },
    vlan: {
      description: 'The VLAN of `from` and `to`. Default: untagged.',
      type: 'integer',
      minimum: 1,
      maximum: 4094,
    },
    one_way: { description: 'Leave the answers on their ordinary path.', type: 'boolean' },
    delay: amount('The most delay, one way.', '20ms'),
    loss: amount('The most loss.', '0.5%'),
    bandwidth: rateSchema('The least bandwidth, which is booked for each flow.'),
  },
};

const IPV4 = Match.ALL.with('eth_type', EthType.IPV4);
const MS_PER: Record<string, number> = { us: 0.001, µs: 0.001, μs: 0.001, ms: 1, s: 1000 };

export function defaultSlaName(place: number): string {
  return `sla-${place + 1}`;
}

export function readSla(document: SlaDocument, defaultName: string, complain: Complain): Sla {
  const { name = defaultName, delay, loss, bandwidth } = document;
  if (!isName(name)) complain(['name'], `${quote(name)} cannot name an SLA; ${NAME_RULE}`);
  if (delay === undefined && loss === undefined && bandwidth === undefined) {
    complain([], 'this SLA asks for nothing; add delay, loss or bandwidth');
  }
  const cubes = (readFlows(document.match, within(complain, 'match')) ?? [Match.ALL]).flatMap(
    (cube) => cube.intersect(IPV4) ?? [],
  );
  const ends = readEnds(document, complain);
  if (cubes.length === 0) complain(['match'], 'only IPv4 flows can have an SLA; match IPv4 packets');
  else if (
    ends &&
    !cubes.some((cube) => cube.overlaps(IPV4.with('ipv4_src', ends.from).with('ipv4_dst', ends.to)))
  ) {
    complain(['match'], 'no packet between from and to fits this match; remove its addresses');
  }
  return {
    name,
    cubes,
    ends,
    oneWay: document.one_way ?? false,
    requirement: {
      delayMs: delay === undefined ? undefined : readDelay(delay, within(complain, 'delay')),
      loss: loss === undefined ? undefined : readLoss(loss, within(complain, 'loss')),
      bandwidth: bandwidth === undefined ? undefined : readBitRate(bandwidth, within(complain, 'bandwidth')),
    },
    document: { ...document, name },
  };
}

function readEnds({ from, to, vlan }: SlaDocument, complain: Complain): Sla['ends'] {
  if (from !== undefined && to !== undefined) {
    const ends = {
      from: readHostIp(from, within(complain, 'from')),
      to: readHostIp(to, within(complain, 'to')),
      vlan: vlan ?? 0,
    };
    if (ends.from === ends.to && ends.to !== 0)
      complain(['to'], 'a flow needs two different hosts; change from or to');
    return ends;
  }
  if (from !== undefined) complain(['from'], 'from needs to; for all flows of one host, put nw_src in match');
  else if (to !== undefined)
    complain(['to'], 'to needs from; for all flows to one host, put nw_dst in match');
  else if (vlan !== undefined)
    complain(['vlan'], 'vlan needs from and to; for all flows of a VLAN, put vlan_vid in match');
  return undefined;
}

/** A bare number is refused, since it could be seconds or milliseconds. */
function readDelay(written: string | number, complain: Complain): number {
  const [, value, unit = ''] =
    /^\s*(\d{0,9}\.?\d{1,9})\s*(us|µs|μs|ms|s)(?:ec)?\s*$/.exec(String(written).toLowerCase()) ?? [];
  const delayMs = Number(value) * MS_PER[unit]!;
  if (!(delayMs > 0))
    complain([], `${quote(written)} is not a time above zero; write it with its unit, as 20ms, 500us or 1s`);
  return delayMs;
}

/** A bare number other than 0 is refused, since 0.5 could be a half or half a per cent. */
function readLoss(written: string | number, complain: Complain): number {
  const percent =
    String(written) === '0' ? 0 : Number(/^\s*(\d{0,3}\.?\d{1,9})\s*%\s*$/.exec(String(written))?.[1]);
  if (!(percent <= 100))
    complain([], `${quote(written)} is not a percentage up to 100; write it with its sign, as 0.5%`);
  return percent / 100;
}

export function readBitRate(written: string | number, complain: Complain): number {
  const rate = parseRate(written);
  if (rate && 'bitsPerSecond' in rate) return rate.bitsPerSecond;
  complain([], `${quote(written)} is not a number of bits a second; write it as 10Mbit or 64kbit`);
  return 0;
}

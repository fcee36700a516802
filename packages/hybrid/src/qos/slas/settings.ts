/** Reads `hybrid.qos`. */
import { type JsonSchema, parseDpid, type Section, type Slice } from '@flowprism/policy';
import { type Complain, quote, within } from '../../config/values.ts';
import { type PortId, portId } from '../../switches/ports.ts';
import {
  defaultSlaName,
  rateSchema,
  readBitRate,
  readSla,
  type Sla,
  SLA_SCHEMA,
  type SlaDocument,
} from './sla.ts';

interface QosDocument {
  readonly slas?: readonly SlaDocument[];
  readonly link_rate?: string | number;
  readonly port_rates?: readonly { switch: string | number; port: number; rate: string | number }[];
  readonly algorithm?: 'exact' | 'saqr';
  readonly interval_ms?: number;
  readonly hold_ms?: number;
  readonly idle_ms?: number;
}

export interface QosSettings {
  /** The slice file has the section, so the network is measured even while there is no SLA. */
  readonly present: boolean;
  readonly slas: readonly Sla[];
  readonly linkRate?: number;
  readonly portRates: ReadonlyMap<PortId, number>;
  readonly algorithm: 'exact' | 'saqr';
  readonly intervalMs: number;
  readonly holdMs: number;
  readonly idleMs: number;
}

const MAX_SLAS = 256;

const time = (description: string, minimum: number, maximum: number): JsonSchema => ({
  description,
  type: 'integer',
  minimum,
  maximum,
});

export const QOS_SECTION: Section = {
  key: 'qos',
  schema: {
    description: 'Paths that meet requirements of delay, loss and bandwidth.',
    type: ['object', 'null'],
    additionalProperties: false,
    properties: {
      slas: {
        description: 'What each kind of flow needs.',
        type: 'array',
        items: SLA_SCHEMA,
        maxItems: MAX_SLAS,
      },
      link_rate: rateSchema('The capacity of every link between switches. Default: the speed of its port.'),
      port_rates: {
        description: 'The capacities of single ports.',
        type: 'array',
        maxItems: 16_384,
        items: {
          type: 'object',
          additionalProperties: false,
          required: ['switch', 'port', 'rate'],
          properties: {
            switch: { description: 'A datapath id.', type: ['string', 'integer'], examples: ['0x1'] },
            port: { description: 'Its port.', type: 'integer', minimum: 1, maximum: 0xfffffeff },
            rate: rateSchema('In each direction.'),
          },
        },
      },
      algorithm: { description: 'The path search. Default: exact.', enum: ['exact', 'saqr'] },
      interval_ms: time('The time between measurements. Default: 1000.', 100, 60_000),
      hold_ms: time('The least time that a flow stays on a working path. Default: 5000.', 0, 3_600_000),
      idle_ms: time('How long a silent flow keeps its path. Default: 30000.', 1000, 86_400_000),
    },
  },
  check: (value, { fault }) => void readQos(value as QosDocument | null, fault),
};

/** For a slice that has been checked. */
export function qosSettingsOf(slice: Slice): QosSettings {
  return readQos((slice.document.hybrid as { qos?: QosDocument | null } | null | undefined)?.qos, () => {});
}

function readQos(written: QosDocument | null | undefined, complain: Complain): QosSettings {
  const document = written ?? {};
  const names = new Set<string>();
  const slas = (document.slas ?? []).map((each, i) => {
    const sla = readSla(each, defaultSlaName(i), within(complain, 'slas', i));
    if (names.has(sla.name)) complain(['slas', i], `another SLA is named ${sla.name}; rename one`);
    names.add(sla.name);
    return sla;
  });
  const portRates = new Map<PortId, number>();
  (document.port_rates ?? []).forEach((entry, i) => {
    const at = within(complain, 'port_rates', i);
    const dpid = parseDpid(entry.switch);
    const port = portId(dpid ?? '', entry.port);
    if (!dpid) at(['switch'], `${quote(entry.switch)} is no datapath id; write one such as 0x1`);
    else if (portRates.has(port)) at([], 'this port has a rate already; remove one');
    portRates.set(port, readBitRate(entry.rate, within(at, 'rate')));
  });
  return {
    present: written !== undefined,
    slas,
    linkRate:
      document.link_rate === undefined
        ? undefined
        : readBitRate(document.link_rate, within(complain, 'link_rate')),
    portRates,
    algorithm: document.algorithm ?? 'exact',
    intervalMs: document.interval_ms ?? 1000,
    holdMs: document.hold_ms ?? 5000,
    idleMs: document.idle_ms ?? 30_000,
  };
}

/** The shape of the `hybrid:` section. What a schema cannot say is checked where each part is read. */
import type { JsonSchema } from '@flowprism/policy';

export const MAX_PATHS = 20_000;
const MAX_WAYPOINTS = 64;
const MAX_BACKUPS = 7;

const mapping = (properties: Record<string, JsonSchema>, required: string[] = []): JsonSchema => ({
  type: 'object',
  additionalProperties: false,
  required,
  properties,
});
const list = (description: string, items: JsonSchema, maxItems: number): JsonSchema => ({
  description,
  type: 'array',
  items,
  maxItems,
});
const whole = (description: string, minimum: number, maximum: number): JsonSchema => ({
  description,
  type: 'integer',
  minimum,
  maximum,
});
const choice = (description: string, ...values: string[]): JsonSchema => ({ description, enum: values });
const flag = (description: string): JsonSchema => ({ description, type: 'boolean' });
const text = (description: string, example: string): JsonSchema => ({
  description,
  type: 'string',
  examples: [example],
});

const ip = (description: string) => text(description, '10.0.0.1');
const mac = (description: string) => text(description, '02:00:00:00:00:01');
const vlan = (description: string) => whole(description, 1, 4094);
const port = (description: string) => whole(description, 1, 0xfffffeff);
const node = {
  description: 'A datapath id, or the name of a legacy switch.',
  type: ['string', 'integer'],
  examples: ['0x1'],
};
const prefixes = (description: string): JsonSchema => ({
  ...list(description, text('An address or a prefix.', '10.0.0.0/24'), 256),
  type: ['array', 'string'],
});

const waypoints = list(
  'Waypoints in order. Between them the path takes the shortest usable way.',
  {
    ...mapping({
      switch: node,
      in: port('The port by which the path enters that OpenFlow switch.'),
      out: port('The port by which it leaves.'),
      router: ip("A router's address on the side of `from`."),
      far_side: ip("The router's address on the side of `to`."),
      vlan: whole('The VLAN beyond the router, where it differs; 0 for untagged.', 0, 4094),
    }),
    type: ['string', 'integer', 'object'],
    examples: ['{ switch: 0x1, in: 1, out: 2 }'],
  },
  MAX_WAYPOINTS,
);

export const PATH_SCHEMA = mapping(
  {
    name: text('Default: FROM-TO.', 'backup-traffic'),
    from: ip('The host at one end.'),
    to: ip('The host at the other.'),
    vlan: vlan('The VLAN as the OpenFlow switches see it. Default: untagged.'),
    one_way: flag('Steer only the packets from `from` to `to`.'),
    match: {
      description: 'Only these packets, and their answers.',
      type: ['string', 'object'],
      examples: ['tcp,tp_dst=80'],
    },
    via: waypoints,
    backups: {
      ...list(
        'Routes to install beside `via`: lists of waypoints, or how many to compute.',
        waypoints,
        MAX_BACKUPS,
      ),
      type: ['array', 'integer'],
      minimum: 0,
      maximum: MAX_BACKUPS,
    },
    balance: choice('Spread the flows over `via` and the backups.', 'hash', 'round_robin', 'least_loaded'),
    method: choice('How legacy switches are steered. Default: magnet.', 'magnet', 'native'),
    steer: choice('How packets get onto the path. Default: auto.', 'auto', 'rewrite', 'arp'),
    label: choice('What one label stands for. Default: path.', 'path', 'pair', 'tree'),
    standby: flag('Install the routes, and steer nothing into them.'),
  },
  ['from', 'to'],
);

const legacySwitch = mapping(
  {
    name: text('Its name in waypoints.', 'le1'),
    mac: mac('The address in its bridge id, which ties it to the BPDUs heard.'),
    snmp: mapping(
      {
        host: text('Where its SNMP v2c agent listens.', '192.0.2.1'),
        port: whole('Default: 161.', 1, 65_535),
        community: text('Default: public.', 'public'),
      },
      ['host'],
    ),
  },
  ['name'],
);

const legacyLink = mapping(
  {
    from: node,
    to: node,
    port: port('The port, where one end is an OpenFlow switch.'),
    blocked: flag('Spanning tree blocks this link.'),
  },
  ['from', 'to'],
);

const host = mapping(
  {
    ip: ip('Its address.'),
    vlan: vlan('Default: untagged.'),
    mac: mac('Kept out of the magnets and labels.'),
    switch: text('The legacy switch that it hangs on.', 'le1'),
    router: flag('Other hosts use it as their gateway.'),
  },
  ['ip'],
);

const asset = mapping(
  {
    ip: ip('The server.'),
    vlan: vlan('Default: untagged.'),
    allow: prefixes('Only these may reach it. Default: all.'),
    deny: prefixes('These may not, even if allowed.'),
  },
  ['ip'],
);

export const CORE_KEYS: Record<string, JsonSchema> = {
  paths: list('The paths to install.', PATH_SCHEMA, MAX_PATHS),
  topology: mapping({
    switches: list('Legacy switches.', { ...legacySwitch, type: ['object', 'string'] }, 4096),
    links: list('Links of legacy switches.', legacyLink, 16_384),
    hosts: list('Hosts to look for.', host, 16_384),
  }),
  assets: list('Servers that may be reached only through an OpenFlow switch.', asset, 256),
  mac_prefix: text('One to three bytes that begin every magnet and label. Default: 0e.', '0e:f1'),
  probe_ms: whole('The time between probes of a stretch. Default: 200.', 20, 60_000),
  refresh_ms: whole("The time between seeds of a host's ARP entry. Default: 10000.", 100, 300_000),
  drain_ms: whole('How long a route stays after its last packet has entered. Default: 1000.', 0, 60_000),
};

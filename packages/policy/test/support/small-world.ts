/** Random policies over a header space small enough to try every packet, and the definition to hold them to. */
import { Match, newPacketKey } from '@flowprism/openflow';
import fc from 'fast-check';
import { FaultError, compilePolicy } from '../../src/index.ts';

export const DPIDS = ['0000000000000001', '0000000000000002'];
export const PORTS = [1, 2, 3, 4];
export const VLANS = [0, 0x1002, 0x1003, 0x1004];

export function keyOf(match) {
  return newPacketKey().map((_, word) => match.valueAt(word));
}

/** Rules mask only the low two bits of each address, so these stand for all packets. */
export const PACKETS = PORTS.flatMap((port) =>
  VLANS.flatMap((vlan) =>
    Array.from({ length: 16 }, (_, i) =>
      keyOf(
        Match.ALL.with('in_port', port)
          .with('vlan_vid', vlan)
          .with('eth_src', i >> 2)
          .with('eth_dst', i & 3),
      ),
    ),
  ),
);

const sometimes = (arbitrary, freq = 2) => fc.option(arbitrary, { nil: undefined, freq });
const rarely = (arbitrary) => fc.oneof({ weight: 3, arbitrary: fc.constant(undefined) }, arbitrary);
const twoBits = fc.tuple(fc.nat(3), fc.constantFrom(1, 2, 3, 3));
const address = twoBits.map(([value, mask]) => `0:0:0:0:0:${value}/0:0:0:0:0:${mask}`);
const ports = fc.subarray([1, 2, 3], { minLength: 1 });

export const rule = fc
  .record({
    action: fc.constantFrom('allow', 'allow', 'allow', 'deny', 'deny', 'read-only'),
    match: fc.record({
      eth_src: sometimes(address),
      eth_dst: sometimes(fc.array(address, { minLength: 1, maxLength: 2 })),
      vlan_vid: rarely(fc.constantFrom('untagged', 'tagged', 2, 3, '2-3')),
      in_port: rarely(ports),
    }),
    priority: rarely(fc.nat(8)),
    switch: rarely(rarely(fc.constantFrom(1, 2))),
  })
  .map(({ action, match, ...rest }) => ({
    [action]: Object.values(match).some((value) => value !== undefined) ? match : 'all',
    ...rest,
  }));

export const slices = fc.array(
  fc.record({
    priority: fc.nat(8),
    topology: rarely(
      fc.array(fc.record({ switch: fc.constantFrom('all', 1), ports }), { minLength: 1, maxLength: 2 }),
    ),
    flowspace: fc.array(rule, { minLength: 1, maxLength: 7 }),
  }),
  { minLength: 1, maxLength: 4 },
);

/** A guest's match. */
export const match = fc
  .tuple(
    sometimes(twoBits),
    sometimes(twoBits),
    rarely(fc.constantFrom(...PORTS)),
    rarely(fc.constantFrom(...VLANS)),
  )
  .map(([src, dst, port, vlan]) => {
    let result = Match.ALL;
    if (src) result = result.with('eth_src', ...src);
    if (dst) result = result.with('eth_dst', ...dst);
    if (port) result = result.with('in_port', port);
    return vlan === undefined ? result : result.with('vlan_vid', vlan);
  });

export function filesOf(specs) {
  return specs.map(({ flowspace, ...rest }, i) => {
    const settings = Object.entries(rest).filter(([, value]) => value !== undefined);
    const lines = [
      ...settings.map(([key, value]) => `${key}: ${JSON.stringify(value)}`),
      flowspace.length > 0 ? 'flowspace:' : 'flowspace: []',
      ...flowspace.map((each) => `  - ${JSON.stringify(each)}`),
    ];
    return { file: `s${i}.yaml`, bytes: Buffer.from(`${lines.join('\n')}\n`) };
  });
}

export function tryCompile(files, options?) {
  try {
    return compilePolicy(files, options);
  } catch (error) {
    if (error instanceof FaultError) return error;
    throw error;
  }
}

export function firstRule(slice, dpid, key) {
  if (!slice.topology.some((part) => [dpid, 'all'].includes(part.switch) && part.ports.has(key[0]))) return;
  return slice.flowspace.find(
    (each) =>
      (each.switch ?? dpid) === dpid &&
      each.ports.has(key[0]) &&
      each.cubes.some((cube) => cube.matches(key)),
  );
}

/** The slices that allow the packet, the owner first. */
export function claims(all, dpid, key) {
  return all
    .map((slice) => ({ name: slice.name, rule: firstRule(slice, dpid, key) }))
    .filter((claim) => claim.rule?.action === 'allow')
    .sort((a, b) => b.rule.priority - a.rule.priority);
}

export function listing(ownership) {
  return ownership.entries.map(
    ({ index, cube, ports, owner, rule }) =>
      `${index} ${cube.id()} ${ports} ${owner?.name} ${JSON.stringify(rule.at)}`,
  );
}

/** FLOWPRISM_PROPERTY_SCALE multiplies the runs, and draws a new seed. */
export function runs(count) {
  const scale = process.env.FLOWPRISM_PROPERTY_SCALE;
  return scale ? { numRuns: count * Number(scale) } : { numRuns: count, seed: 1 };
}

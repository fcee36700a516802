/** Servers that every host must reach through an OpenFlow switch, where access to them is decided. */
import { EthType, formatIpv4 } from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';
import type { Asset, Prefix } from '../config/settings.ts';
import type { PathDocument } from '../config/path-spec.ts';
import type { Network } from '../network.ts';
import type { Path } from '../paths/path.ts';
import { dpidOf } from '../switches/ports.ts';
import { matchOf, Priority, rule, vlanVid } from '../switches/rule.ts';
import type { Rule } from '../switches/rule.ts';

export function prefixMask(length: number): number {
  return 2 ** 32 - 2 ** (32 - length);
}

/** The prefixes that hold every address outside `prefixes`. One table has no "go on", so allowing is denying the rest. */
export function complement(prefixes: readonly Prefix[], within: Prefix = { ip: 0, length: 0 }): Prefix[] {
  const holds = (outer: Prefix, inner: Prefix) =>
    outer.length <= inner.length && ((outer.ip ^ inner.ip) & prefixMask(outer.length)) === 0;
  if (prefixes.some((prefix) => holds(prefix, within))) return [];
  const inside = prefixes.filter((prefix) => holds(within, prefix));
  if (inside.length === 0) return [within];
  const length = within.length + 1;
  return [within.ip, within.ip + 2 ** (32 - length)].flatMap((ip) => complement(inside, { ip, length }));
}

export function assetRules(dpid: Dpid, assets: readonly Asset[]): Rule[] {
  return assets.flatMap(({ ip, vlan, allow, deny }) => {
    const match = matchOf({ eth_type: EthType.IPV4, vlan_vid: vlanVid(vlan), ipv4_dst: ip });
    return [...deny, ...(allow ? complement(allow) : [])].map((source) =>
      rule(dpid, Priority.DENY, match.with('ipv4_src', source.ip, prefixMask(source.length)), []),
    );
  });
}

/** Only hosts in the asset's own region can reach it without passing an OpenFlow switch. */
export function assetPaths({ settings, hosts, topology }: Network): PathDocument[] {
  return settings.assets.flatMap((address) => {
    const asset = hosts.get(address);
    const home = asset && topology.segmentAt(asset.port);
    if (!asset || home?.kind !== 'region') return [];
    return hosts
      .all()
      .filter(
        ({ ip, vlan, port }) => ip !== asset.ip && vlan === asset.vlan && topology.segmentAt(port) === home,
      )
      .map((host) => ({
        name: `asset-${formatIpv4(asset.ip)}-${formatIpv4(host.ip)}${asset.vlan ? `-v${asset.vlan}` : ''}`,
        from: formatIpv4(host.ip),
        to: formatIpv4(asset.ip),
        ...(asset.vlan ? { vlan: asset.vlan } : {}),
        via: [dpidOf(asset.port)],
        backups: 1,
      }));
  });
}

/** One problem for each asset that some host of its region reaches without passing an OpenFlow switch. */
export function unguardedAssets(paths: readonly Path[]): string[] {
  // A backup may be the spanning tree itself.
  const refused = paths.filter(
    ({ origin, reports, carrying }) =>
      origin === 'asset' &&
      reports[0]?.fault?.pending === false &&
      !reports[carrying ?? -1]?.route?.hops.length,
  );
  return [...new Map(refused.map((path) => [path.spec.to, path])).values()].map(
    ({ spec, reason }) => `asset ${formatIpv4(spec.to)} is not guarded within its own region: ${reason}`,
  );
}

import { formatIpv4 } from '@flowprism/openflow';
import type { PathSpec } from '../config/path-spec.ts';
import { SetMap } from '../set-map.ts';
import type { Path } from './path.ts';
import { mirror } from './plan.ts';
import { Refusal } from './resolve.ts';

/** Settles which of two paths for the same packets gets them: the slice file's, else the older. An asset's yields. */
export class Claims {
  private readonly claimants = new SetMap<string, Path>();

  /** Returns the other paths that want the same packets. */
  add(path: Path): Path[] {
    return keysOf(path.spec).flatMap((key) => {
      const others = [...this.claimants.get(key)];
      this.claimants.add(key, path);
      return others;
    });
  }

  delete(path: Path): Path[] {
    return keysOf(path.spec).flatMap((key) => {
      this.claimants.delete(key, path);
      return [...this.claimants.get(key)];
    });
  }

  check(path: Path): Refusal | undefined {
    for (const key of keysOf(path.spec)) {
      const [winner] = [...this.claimants.get(key)].sort((a, b) => rank(a) - rank(b) || a.serial - b.serial);
      if (winner === path) continue;
      return new Refusal(
        key.startsWith('native')
          ? `path ${winner!.spec.name} already seeds the address of ${key.split(' ')[1]}, and bridges know one way to it; use method: magnet`
          : `path ${winner!.spec.name} already carries these packets`,
      );
    }
    return undefined;
  }
}

function rank({ origin }: Path): number {
  return origin === 'file' ? 0 : origin === 'asset' ? 2 : 1;
}

function keysOf({ from, to, vlan, flows, oneWay, standby, method }: PathSpec): string[] {
  if (standby) return [];
  const keys = (flows ?? [undefined]).flatMap((match) => [
    `${vlan} ${from}>${to} ${match?.id() ?? ''}`,
    ...(oneWay ? [] : [`${vlan} ${to}>${from} ${match ? mirror(match).id() : ''}`]),
  ]);
  return method === 'native'
    ? [...keys, ...[from, to].map((ip) => `native ${formatIpv4(ip)} ${vlan}`)]
    : keys;
}

/**
 * Route_Mods as kernel routes of the agent's own protocol number. zebra reads the top byte of a kernel
 * route's metric as its distance, and takes its own route out of the kernel when ours wins. So no
 * vtysh is needed, and nothing lands in FRR's configuration. Commands are spelt from numbers alone.
 */
import { OpenFlowError } from '@flowprism/openflow';
import { bitsOf, contains, formatAddress, formatPrefix, prefixKey, subnetOf } from '../addresses/prefix.ts';
import type { Prefix } from '../addresses/prefix.ts';
import { OWN_PROTOCOL } from '../protocol/messages.ts';
import type { Interface, NextHop, RouteMod } from '../protocol/messages.ts';
import { run } from './programs.ts';

const MAX_INSTALLED = 100_000;
/** ip's batch mode takes lines of up to 100 words. */
const MAX_HOPS = 12;
export const FLUSH_ROUTES = ['-4', '-6'].map((family) => `ip ${family} route flush proto ${OWN_PROTOCOL}`);

export class RouteInstaller {
  private readonly wanted = new Map<string, RouteMod>();
  private arriving = new Set<string>();

  constructor(
    private readonly interfaces: ReadonlyMap<number, Interface>,
    private readonly underFrr: boolean,
  ) {}

  has(prefix: Prefix): boolean {
    return this.wanted.has(prefixKey(prefix)) || this.arriving.has(prefixKey(prefix));
  }

  /** The mods name distinct prefixes. One answer for each: undefined, or why it was refused. */
  async apply(mods: readonly RouteMod[]): Promise<(OpenFlowError | undefined)[]> {
    const placed = mods.map((mod) => ({ ...mod, nextHops: mod.nextHops.map((hop) => this.place(hop)) }));
    const answers = placed.map((mod) => this.refusal(mod));
    const adds = placed.filter((mod, at) => mod.command === 'add' && !answers[at]);
    this.arriving = new Set(adds.map((mod) => prefixKey(mod.prefix)));
    // `add` fails where `replace` would overwrite someone else's route of the same metric.
    const again = (mod: RouteMod) => this.wanted.get(prefixKey(mod.prefix))?.distance === mod.distance;
    const faults = await batch(
      adds.map((mod) => this.command(again(mod) ? 'replace' : 'add', mod, mod.nextHops)),
    );
    const faultOf = new Map(adds.map((mod, at) => [mod, faults[at]]));
    const superseded: RouteMod[] = [];
    for (const [at, mod] of placed.entries()) {
      const fault = faultOf.get(mod);
      if (fault) {
        answers[at] = new OpenFlowError(
          /exists/.test(fault) ? 'flowModFailed.overlap' : 'flowModFailed.unknown',
          fault,
        );
      }
      if (answers[at]) continue;
      const old = this.wanted.get(prefixKey(mod.prefix));
      if (old && (mod.command === 'delete' || !again(mod))) superseded.push(old);
      if (mod.command === 'add') this.wanted.set(prefixKey(mod.prefix), mod);
      else this.wanted.delete(prefixKey(mod.prefix));
    }
    this.arriving.clear();
    await batch(superseded.map((old) => this.command('delete', old, [])));
    return answers;
  }

  /**
   * Call when interfaces change. zebra keeps a kernel route whose link has lost its carrier, so ours
   * would hold traffic that OSPF can still deliver: it leaves the kernel until the link is back.
   */
  async followLinks(): Promise<void> {
    const routes = [...this.wanted.values()].filter((mod) => mod.nextHops.length > 0);
    await batch(
      routes.map((mod) => {
        const live = mod.nextHops.filter((hop) => this.reaches(hop));
        return this.command(live.length > 0 ? 'replace' : 'delete', mod, live);
      }),
    );
  }

  /** Also what an earlier run left. Without the right to change routes there is nothing to withdraw. */
  async withdraw(): Promise<void> {
    this.wanted.clear();
    for (const line of FLUSH_ROUTES) await run('ip', line.split(' ').slice(1)).catch(() => {});
  }

  private refusal({ command, prefix, nextHops }: RouteMod): OpenFlowError | undefined {
    if (command === 'delete') return undefined;
    if (this.wanted.size >= MAX_INSTALLED && !this.has(prefix)) {
      return new OpenFlowError('flowModFailed.tableFull', `the agent holds ${MAX_INSTALLED} routes`);
    }
    if (nextHops.length > MAX_HOPS)
      return new OpenFlowError('badAction.tooMany', `over ${MAX_HOPS} next hops`);
    const fits = (hop: NextHop) => bitsOf(hop.gateway ?? prefix.address) >= bitsOf(prefix.address);
    if (nextHops.every((hop) => fits(hop) && this.reaches(hop))) return undefined;
    return new OpenFlowError('badAction.badOutPort', 'a next hop is not a neighbour on a live interface');
  }

  private place(hop: NextHop): NextHop {
    if (hop.port !== 0) return hop;
    const ports = [...this.interfaces.keys()].filter((port) => this.reaches({ ...hop, port }));
    // A link-local gateway fits every interface, and then the sender must choose.
    return ports.length === 1 && hop.gateway ? { ...hop, port: ports[0]! } : hop;
  }

  private reaches({ port, gateway }: NextHop): boolean {
    const link = this.interfaces.get(port);
    if (!link?.up || link.loopback || link.addresses.some((own) => own.address === gateway)) return false;
    return gateway === undefined || link.addresses.some((own) => contains(subnetOf(own), gateway));
  }

  private command(verb: string, mod: RouteMod, hops: readonly NextHop[]): string {
    // zebra tells kernel routes apart by the metric's low bytes: with those equal, deleting an old route
    // would take its successor out of zebra's table.
    const metric = mod.distance + (this.underFrr ? mod.distance * 2 ** 24 : 0);
    const type = mod.nextHops.length === 0 ? 'blackhole' : 'unicast';
    const via = hops.map(({ port, gateway }) => {
      const through = gateway
        ? ` via ${bitsOf(gateway) === 32 ? 'inet' : 'inet6'} ${formatAddress(gateway)}`
        : '';
      // iproute2 reads `ifN` as the interface of index N.
      return `${hops.length > 1 ? ' nexthop' : ''}${through} dev if${port}`;
    });
    return `route ${verb} ${type} ${formatPrefix(mod.prefix)} proto ${OWN_PROTOCOL} metric ${metric}${via.join('')}`;
  }
}

/** Runs every line. For each, the reason if it failed. */
async function batch(lines: readonly string[]): Promise<(string | undefined)[]> {
  if (lines.length === 0) return [];
  try {
    await run('ip', ['-force', '-batch', '-'], `${lines.join('\n')}\n`);
    return [];
  } catch (error) {
    const { message } = error as Error;
    const faults: string[] = [];
    for (const [, reason, line] of message.matchAll(/(.*)\nCommand failed -:(\d+)/g))
      faults[Number(line) - 1] = reason!;
    return faults.length > 0 ? faults : lines.map(() => message);
  }
}

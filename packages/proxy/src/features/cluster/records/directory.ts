import type { Dpid } from '@flowprism/policy';
import { now } from '../../../engine/time.ts';
import type { Millis } from '../../../engine/time.ts';
import type { Entry } from '../etcd/etcd.ts';
import type { Position } from '../journals/position.ts';
import { Keys, readJson } from './keys.ts';

/** What a node says of itself. */
export interface NodeRecord {
  /** `HOST:PORT`, for the other nodes. */
  readonly peer: string;
  readonly version: string;
  readonly started: string;
}

export interface OwnerRecord {
  readonly node: string;
  /** Set while a switch is being handed over: who served it, and where that node's journal ended. */
  readonly after?: { readonly node: string; readonly position: Position };
}

export type Owner = OwnerRecord & { readonly revision: number };

/** A row of `flowprism nodes`. */
export interface NodeRow extends Partial<NodeRecord> {
  readonly name: string;
  readonly up: boolean;
  readonly drained: boolean;
  readonly hybrid: boolean;
  /** The switches that it serves, and those that are connected to it while it does not. */
  readonly serving: number;
  readonly standby: number;
  /** Of those that it serves, the ones that have no other node. */
  readonly unprotected: number;
}

const NOBODY: ReadonlyMap<string, Millis> = new Map();

/** Who is in the cluster, which nodes each switch is connected to, and which of them serves it. */
export class Directory {
  readonly nodes = new Map<string, NodeRecord & { readonly lease: string }>();
  readonly drained = new Set<string>();
  readonly owners = new Map<Dpid, Owner>();
  /** How many switches each node serves. */
  readonly loads = new Map<string, number>();
  hybrid: Owner | undefined;
  onSwitch: (dpid: Dpid) => void = () => {};
  /** A node came, went or was drained, or the hybrid slices moved. */
  onNodes: () => void = () => {};
  readonly #connections = new Map<Dpid, Map<string, Millis>>();

  /** The nodes that the switch is connected to, and since when this directory knows of each. */
  connections(dpid: Dpid): ReadonlyMap<string, Millis> {
    return this.#connections.get(dpid) ?? NOBODY;
  }

  /** Takes in one key's new value. */
  apply(key: string, entry: Entry | undefined): void {
    const [, name = '', node = ''] = key.split('/');
    if (key.startsWith(Keys.OWNERS)) return this.#setOwner(name, ownerOf(entry));
    if (key.startsWith(Keys.CONNECTIONS)) return this.#setConnection(name, node, entry !== undefined);
    if (key === Keys.HYBRID_OWNER) this.hybrid = ownerOf(entry);
    else if (key.startsWith(Keys.DRAINED)) this.drained[entry ? 'add' : 'delete'](name);
    else if (key.startsWith(Keys.NODES)) {
      const record = readJson<NodeRecord>(entry);
      if (record?.peer) this.nodes.set(name, { ...(record as NodeRecord), lease: entry!.lease });
      else this.nodes.delete(name);
    } else return;
    this.onNodes();
  }

  /** The nodes that are up, and the drained ones that are not. */
  rows(): NodeRow[] {
    const connected = [...this.#connections];
    return [...new Set([...this.nodes.keys(), ...this.drained])].sort().map((name) => {
      const record = this.nodes.get(name);
      const mine = connected.filter(([, nodes]) => nodes.has(name));
      const served = mine.filter(([dpid]) => this.owners.get(dpid)?.node === name);
      return {
        name,
        up: record !== undefined,
        drained: this.drained.has(name),
        hybrid: this.hybrid?.node === name,
        serving: this.loads.get(name) ?? 0,
        standby: mine.length - served.length,
        unprotected: served.filter(([, nodes]) => nodes.size === 1).length,
        peer: record?.peer,
        version: record?.version,
        started: record?.started,
      };
    });
  }

  #setOwner(dpid: Dpid, owner: Owner | undefined): void {
    const count = (node: string | undefined, change: number) =>
      node !== undefined && this.loads.set(node, (this.loads.get(node) ?? 0) + change);
    count(this.owners.get(dpid)?.node, -1);
    count(owner?.node, 1);
    if (owner) this.owners.set(dpid, owner);
    else this.owners.delete(dpid);
    this.onSwitch(dpid);
  }

  #setConnection(dpid: Dpid, node: string, connected: boolean): void {
    const nodes = this.#connections.get(dpid) ?? new Map<string, Millis>();
    if (connected) nodes.set(node, now());
    else nodes.delete(node);
    if (nodes.size > 0) this.#connections.set(dpid, nodes);
    else this.#connections.delete(dpid);
    this.onSwitch(dpid);
  }
}

function ownerOf(entry: Entry | undefined): Owner | undefined {
  const record = readJson<OwnerRecord>(entry);
  return entry && { node: record?.node ?? '', after: record?.after, revision: entry.revision };
}

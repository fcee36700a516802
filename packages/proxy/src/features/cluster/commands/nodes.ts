/** `nodes`, `drain` and `undrain`. */
import { setTimeout as sleep } from 'node:timers/promises';
import { print, printTable } from '../../../admin/client/print.ts';
import { now } from '../../../engine/time.ts';
import type { Directory } from '../records/directory.ts';
import { Keys } from '../records/keys.ts';
import { readDirectory, withEtcd } from './connect.ts';
import type { ClusterOptions } from './connect.ts';

const POLL_MS = 250;
/** A drain fails once nothing has moved for this long. It covers a switch's wait before it dials a node again. */
const STALLED_MS = 10_000;
const NAMED_SWITCHES = 5;

export async function listNodes(options: ClusterOptions): Promise<void> {
  await withEtcd(options, async (etcd) => {
    printTable(
      options,
      (await readDirectory(etcd)).rows(),
      {
        node: ({ name }) => name,
        state: ({ up, drained }) => (drained ? (up ? 'drained' : 'drained, down') : 'up'),
        serving: ({ serving }) => serving,
        standby: ({ standby }) => standby,
        unprotected: ({ unprotected }) => unprotected,
        hybrid: ({ hybrid }) => hybrid,
        peer: ({ peer }) => peer,
        version: ({ version }) => version,
      },
      'No node is up.',
    );
  });
}

export async function drain(node: string, options: ClusterOptions & { wait: boolean }): Promise<void> {
  await withEtcd(options, async (etcd) => {
    let directory = await readDirectory(etcd);
    mustKnow(directory, node);
    await etcd.write([{ key: Keys.DRAINED + node, value: '' }]);
    let [fewest, movedAt] = [Infinity, now()];
    for (; options.wait; await sleep(POLL_MS)) {
      directory = await readDirectory(etcd);
      const left = [...directory.owners].filter(
        ([, owner]) => owner.node === node || owner.after?.node === node,
      );
      const successor = [...directory.nodes.keys()].some((other) => !directory.drained.has(other));
      if (left.length === 0 && (directory.hybrid?.node !== node || !successor)) break;
      if (left.length < fewest) [fewest, movedAt] = [left.length, now()];
      if (now() - movedAt < STALLED_MS) continue;
      const named = left.slice(0, NAMED_SWITCHES).map(([dpid]) => dpid);
      throw new Error(
        `${node} still serves ${left.length > 0 ? named.join(', ') : 'the hybrid slices'}${left.length > named.length ? ` and ${left.length - named.length} more` : ''}; connect each switch to a node that is not drained, and it moves by itself`,
      );
    }
    const outcome = options.wait ? 'serves no switch, and can be stopped' : 'is giving its switches away';
    print(
      options,
      { node, drained: true },
      () => `${node} ${outcome}. Afterwards: flowprism undrain ${node}`,
    );
  });
}

export async function undrain(node: string, options: ClusterOptions): Promise<void> {
  await withEtcd(options, async (etcd) => {
    mustKnow(await readDirectory(etcd), node);
    await etcd.write([{ key: Keys.DRAINED + node }]);
    print(options, { node, drained: false }, () => `${node} takes switches again.`);
  });
}

function mustKnow(directory: Directory, node: string): void {
  const names = directory.rows().map(({ name }) => name);
  if (!names.includes(node))
    throw new Error(`there is no node ${node}; the cluster has ${names.join(', ') || 'none'}`);
}

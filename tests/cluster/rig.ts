import { EtcdCluster, NodeProcess } from '@flowprism/lab';
import type { EtcdOptions, ProxyOptions } from '@flowprism/lab';
import type { Test } from 'tap';
import { FLOWPRISM } from '../support/index.ts';

/** etcd, and nodes on loopback that are not started yet. */
export async function prepareCluster(
  t: Test,
  names: string[],
  options: Partial<ProxyOptions> = {},
  etcdOptions?: EtcdOptions,
) {
  const etcd = new EtcdCluster();
  const nodes: NodeProcess[] = [];
  t.teardown(async () => {
    await Promise.all([...nodes.map((node) => node.stop()), etcd.stop()]);
    if (!t.passing())
      for (const node of nodes) console.error(`The log of ${node.name}:\n${node.output.slice(-6000)}`);
  });
  await etcd.start(etcdOptions);
  const add = (name: string, more: Partial<ProxyOptions> = {}) => {
    nodes.push(new NodeProcess({ name, etcd: etcd.urls, program: FLOWPRISM, ...options, ...more }));
    return nodes.at(-1)!;
  };
  return { etcd, nodes: names.map((name) => add(name)), add };
}

export async function get(node: NodeProcess, path: string) {
  const response = await node.api(`/api/v1${path}`);
  if (!response.ok) throw new Error(`GET ${path}: ${response.status} ${await response.text()}`);
  return response.json();
}

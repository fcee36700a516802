import { EtcdCluster, eventually, NodeProcess } from '@flowprism/lab';
import { OF13 } from '@flowprism/openflow';
import type { Bench } from '../harness/index.ts';
import { EmulatedSwitch } from '../rig/emulated-switch.ts';
import { Responder } from '../rig/responder.ts';
import { sliceFile } from '../rig/traffic.ts';

/** As Open vSwitch does at first. */
const REDIAL_MS = 1_000;
export const PATIENCE = { timeoutMs: 120_000 };

/** Three members of etcd, three nodes, one slice with its controller, and emulated switches, on loopback. */
export class Fleet {
  readonly etcd = new EtcdCluster();
  readonly nodes: NodeProcess[] = [];
  /** The open connections of the switches to each node. */
  readonly connections = new Map<NodeProcess, Set<EmulatedSwitch>>();
  responder!: Responder;
  size = 0;
  #stopped = false;

  static async run(bench: Bench, work: (fleet: Fleet) => Promise<void>): Promise<void> {
    const fleet = new Fleet();
    try {
      await fleet.#start(bench);
      await work(fleet);
    } finally {
      await fleet.#stop();
    }
  }

  /** Adds switches, each connected to all these nodes. */
  async grow(size: number, nodes = this.nodes): Promise<void> {
    while (this.size < size) {
      const dpid = ++this.size;
      await Promise.all(nodes.map((node) => this.#dial(node, dpid)));
    }
  }

  /** How many switches each node serves; 0 for one that is down. */
  loads(): Promise<number[]> {
    const load = async (node: NodeProcess) => (await node.metric('flowprism_switches_connected')) ?? 0;
    return Promise.all(this.nodes.map((node) => (node.daemon.running ? load(node) : Promise.resolve(0))));
  }

  /** Waits until the controller has every switch. */
  async served(): Promise<void> {
    await eventually('every switch to be served', () => this.responder.sockets.size === this.size, {
      ...PATIENCE,
      intervalMs: 10,
    });
  }

  async #start(bench: Bench): Promise<void> {
    this.responder = await Responder.listen(OF13);
    await this.etcd.start();
    const slices = { bench: sliceFile(`tcp:127.0.0.1:${this.responder.port}`, []) };
    for (const name of ['n1', 'n2', 'n3']) {
      const node = new NodeProcess({ name, etcd: this.etcd.urls, program: bench.flowprism, slices });
      this.nodes.push(node);
      this.connections.set(node, new Set());
    }
    await this.nodes[0]!.command('apply', this.nodes[0]!.slicesDir);
    await Promise.all(this.nodes.map((node) => node.start()));
  }

  async #dial(node: NodeProcess, dpid: number): Promise<void> {
    const again = () =>
      void setTimeout(() => this.#stopped || void this.#dial(node, dpid), REDIAL_MS).unref();
    const open = this.connections.get(node)!;
    const connection = await EmulatedSwitch.connect(node.port, dpid, OF13).catch(again);
    if (!connection) return;
    open.add(connection);
    connection.socket.once('close', () => open.delete(connection) && again());
  }

  async #stop(): Promise<void> {
    this.#stopped = true;
    await Promise.all(this.nodes.map((node) => node.stop()));
    await Promise.all([this.etcd.stop(), this.responder.close()]);
  }
}

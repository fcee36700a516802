import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { readDpid } from '../description/values.ts';
import { Daemon } from '../processes/daemon.ts';
import { eventually } from '../processes/eventually.ts';
import { Scratch } from '../processes/scratch.ts';
import { OvsDaemons } from './daemons.ts';
import { FramePort } from './frame-port.ts';
import { type OpenFlowVersion, OvsSwitch } from './switch.ts';

export interface DummySwitchSpec {
  /** Default: 1 for the first switch, 2 for the second, and so on. */
  dpid?: number | string;
  /** Default: 1.0 and 1.3. */
  openflow?: OpenFlowVersion[];
  /** Port numbers, or how many. Default: 4. */
  ports?: number | number[];
  controllers?: string[];
}

/** A switch whose ports are sockets. */
export class DummySwitch extends OvsSwitch {
  portName(port: number): string {
    return `${this.name}-eth${port}`;
  }

  portSocket(port: number): string {
    return join(this.ovs.dir, `${this.portName(port)}.sock`);
  }

  portCreation(port: number): string[] {
    const name = this.portName(port);
    return [
      ...['--', 'add-port', this.name, name, '--', 'set', 'Interface', name, 'type=dummy'],
      ...[`ofport_request=${port}`, `options:pstream=punix:${this.portSocket(port)}`],
    ];
  }

  async addPort(port: number): Promise<void> {
    await this.ovs.vsctl(...this.portCreation(port));
    await this.setPortUp(port, true);
  }

  async removePort(port: number): Promise<void> {
    await this.ovs.vsctl('del-port', this.name, this.portName(port));
  }

  async setPortUp(port: number, up: boolean): Promise<void> {
    await this.ovs.appctl('netdev-dummy/set-admin-state', this.portName(port), up ? 'up' : 'down');
  }

  /** The switch receives a frame: its bytes, or a datapath flow such as `eth(src=…,dst=…),eth_type(0x1234)`. */
  async receive(port: number, frame: Uint8Array | string): Promise<void> {
    const packet = typeof frame === 'string' ? frame : Buffer.from(frame).toString('hex');
    await this.ovs.appctl('netdev-dummy/receive', this.portName(port), packet);
  }

  /** Plugs into a port. It closes with the daemons. */
  async plug(port: number): Promise<FramePort> {
    const socket = connect(this.portSocket(port));
    await once(socket, 'connect');
    const plugged = new FramePort(socket);
    await this.ovs.turn();
    return plugged;
  }

  /** Runs a cable from a port of this switch to a port of another. */
  async link(port: number, other: DummySwitch, otherPort: number): Promise<void> {
    const name = this.portName(port);
    await this.ovs.vsctl('set', 'Interface', name, `options={stream="unix:${other.portSocket(otherPort)}"}`);
    await eventually(`the link at ${name}`, async () =>
      /: connected/.test(await this.ovs.appctl('netdev-dummy/conn-state', name)),
    );
  }
}

/** Real Open vSwitch without namespaces or privileges, for tests of the protocol. */
export class DummyOvs extends OvsDaemons {
  private added = 0;

  static async start(): Promise<DummyOvs> {
    const ovs = new DummyOvs(new Scratch());
    try {
      await ovs.start();
    } catch (error) {
      await ovs.stop();
      throw error;
    }
    return ovs;
  }

  private constructor(private readonly scratch: Scratch) {
    super(scratch.path, ['--enable-dummy=override'], (argv, options) => new Daemon(argv, options));
  }

  async addSwitch(name: string, spec: DummySwitchSpec = {}): Promise<DummySwitch> {
    this.added++;
    const { dpid = this.added, openflow = ['1.0', '1.3'], ports = 4, controllers = [] } = spec;
    const added = new DummySwitch(this, name, readDpid(dpid), openflow);
    const numbers = Array.isArray(ports) ? ports : Array.from({ length: ports }, (_, index) => index + 1);
    await this.vsctl(...added.creation('dummy'), ...numbers.flatMap((port) => added.portCreation(port)));
    await Promise.all(numbers.map((port) => added.setPortUp(port, true)));
    if (controllers.length > 0) await added.setControllers(...controllers);
    return added;
  }

  async removeSwitch(name: string): Promise<void> {
    await this.vsctl('del-br', name);
  }

  override async stop(): Promise<void> {
    await super.stop();
    this.scratch.remove();
  }
}

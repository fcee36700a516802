import { type LabPlan, planLab } from '../description/plan.ts';
import type { LabSpec } from '../description/spec.ts';
import { readTarget } from '../description/values.ts';
import { OvsDaemons } from '../ovs/daemons.ts';
import { OvsSwitch } from '../ovs/switch.ts';
import { hasProgram } from '../processes/command.ts';
import { eventually } from '../processes/eventually.ts';
import { startRouters } from '../routers/index.ts';
import { Network } from './network.ts';
import { claimLab, recordLab } from './registry.ts';
import { Relay } from './relay.ts';
import { closeSandbox, type Namespace, openSandbox, type Sandbox } from './sandbox.ts';
import { kernelScript, ovsWiring, shapingScript, usesOvs } from './wiring.ts';

export interface LabOptions {
  /** Whether to use a user namespace. Default: when not root. */
  rootless?: boolean;
}

function checkTools(plan: LabPlan): void {
  if (process.platform !== 'linux') throw new Error('the lab needs Linux, for its network namespaces');
  const packages = { unshare: 'util-linux', ip: 'iproute2', ethtool: 'ethtool' };
  const needed = Object.entries(
    usesOvs(plan) ? { ...packages, 'ovs-vswitchd': 'openvswitch-switch' } : packages,
  );
  const missing = needed.filter(([program]) => !hasProgram(program));
  if (missing.length === 0) return;
  const install = `sudo apt-get install ${missing.map(([, name]) => name).join(' ')}`;
  throw new Error(`the lab needs ${missing.map(([program]) => program).join(', ')}; on Debian: ${install}`);
}

/** An emulated network. It lasts until `down`, or until this process ends in any way. */
export class Lab extends Network {
  readonly ovs: OvsDaemons;
  readonly switches: OvsSwitch[];
  /** Settles when the lab is gone, also when another process took it down. */
  readonly closed: Promise<void>;
  private readonly relays = new Map<string, Promise<Relay>>();

  static async up(spec: LabSpec, options: LabOptions = {}): Promise<Lab> {
    const plan = planLab(spec);
    checkTools(plan);
    const { name, dir } = claimLab(plan.name);
    const lab = new Lab(name, plan, await openSandbox(dir, options.rootless ?? process.getuid!() !== 0));
    try {
      recordLab({ name, plan, sandbox: lab.sandbox });
      await lab.build();
    } catch (error) {
      await lab.down();
      throw error;
    }
    return lab;
  }

  private constructor(name: string, plan: LabPlan, { closed, ...sandbox }: Sandbox) {
    super({ name, plan, sandbox });
    this.ovs = new OvsDaemons(sandbox.dir, sandbox.rootless ? ['--enable-dummy'] : [], (argv, options) =>
      this.root.spawn(argv, options),
    );
    this.switches = plan.switches.map(
      (each) => new OvsSwitch(this.ovs, each.name, each.dpid, each.openflow, (target) => this.reach(target)),
    );
    this.closed = closed.then(async () => {
      await this.ovs.stop();
      for (const relay of await Promise.allSettled(this.relays.values())) {
        if (relay.status === 'fulfilled') relay.value.close();
      }
    });
  }

  /** A private folder, which all nodes see and which goes with the lab. */
  get dir(): string {
    return this.sandbox.dir;
  }

  switch(name: string): OvsSwitch {
    this.mustHave(name, 'switch', this.switches);
    return this.switches.find((each) => each.name === name)!;
  }

  /** Points every switch at these controllers, whose addresses are as the caller sees them. */
  async setControllers(...targets: string[]): Promise<void> {
    await Promise.all(this.switches.map((each) => each.setControllers(...targets)));
  }

  /**
   * Lets programs in a namespace reach a TCP port of the caller's. Returns the port to dial on 127.0.0.1 there.
   * The bytes pass through this process, so its event loop must keep turning.
   */
  async forward(from: Namespace, port: number, host = '127.0.0.1'): Promise<number> {
    const key = `${from.netns ?? ''} ${host} ${port}`;
    if (!this.relays.has(key)) this.relays.set(key, Relay.open(from, host, port));
    return (await this.relays.get(key)!).port;
  }

  /** Waits until no port of a legacy bridge is on its way to forwarding. */
  async converged(): Promise<void> {
    for (const { name, protocol } of this.plan.bridges) {
      await eventually(`the spanning tree at ${name}`, async () =>
        protocol === 'rstp'
          ? !/(Designated|Root)\s+(Discarding|Learning)/.test(await this.ovs.appctl('rstp/show', name))
          : !/state (listening|learning)/.test(await this.node(name).run(['bridge', 'link', 'show'])),
      );
    }
  }

  override async down(): Promise<void> {
    closeSandbox(this.sandbox);
    await this.closed;
  }

  private async reach(target: string): Promise<string> {
    const address = readTarget(target);
    if (!address) return target;
    return `${address.scheme}:127.0.0.1:${await this.forward(this.root, address.port, address.host)}`;
  }

  private async build(): Promise<void> {
    const script = (input: string) => this.root.run(['sh'], { input, timeoutMs: 300_000 });
    await script(kernelScript(this.plan));
    if (usesOvs(this.plan)) {
      await this.ovs.start();
      // The netdev datapath makes tap devices, for which a user namespace may lack the right.
      const datapath = this.sandbox.rootless ? 'dummy' : 'netdev';
      await this.ovs.vsctl(
        ...this.switches.flatMap((each) => each.creation(datapath)),
        ...ovsWiring(this.plan, datapath),
      );
      // ovs-vsctl succeeds even when a port could not be opened.
      const failures = await this.ovs.vsctl('--bare', '--columns=error', 'list', 'Interface');
      if (failures.trim())
        throw new Error(`Open vSwitch cannot run this lab: ${failures.trim().split('\n')[0]}`);
    }
    await script(shapingScript(this.plan));
    for (const { name, controllers } of this.plan.switches) {
      if (controllers.length > 0) await this.switch(name).setControllers(...controllers);
    }
    await startRouters(this);
  }
}

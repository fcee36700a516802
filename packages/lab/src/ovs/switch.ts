import { join } from 'node:path';
import { eventually } from '../processes/eventually.ts';
import type { OvsDaemons } from './daemons.ts';

export const OPENFLOW_VERSIONS = ['1.0', '1.1', '1.2', '1.3', '1.4', '1.5'] as const;
export type OpenFlowVersion = (typeof OPENFLOW_VERSIONS)[number];

const protocolNames = (versions: readonly OpenFlowVersion[]) =>
  versions.map((version) => `OpenFlow${version.replace('.', '')}`).join(',');

/** An Open vSwitch bridge that does only what its controllers say. */
export class OvsSwitch {
  constructor(
    protected readonly ovs: OvsDaemons,
    readonly name: string,
    /** 16 hex digits. */
    readonly dpid: string,
    readonly openflow: readonly OpenFlowVersion[],
    /** Makes a target of the caller's reachable from where the switch runs. */
    private readonly reach: (target: string) => Promise<string> = (target) => Promise.resolve(target),
  ) {}

  /** The switch's own OpenFlow socket, which bypasses its controllers. */
  get mgmtSocket(): string {
    return join(this.ovs.dir, `${this.name}.mgmt`);
  }

  /** The `ovs-vsctl` arguments that create the switch. */
  creation(datapath: 'netdev' | 'dummy'): string[] {
    return [
      ...['--', 'add-br', this.name, '--', 'set', 'Bridge', this.name, `datapath_type=${datapath}`],
      ...['fail_mode=secure', `protocols=${protocolNames(this.openflow)}`],
      ...[`other_config:datapath-id=${this.dpid}`, 'other_config:disable-in-band=true'],
    ];
  }

  /** `ovs-ofctl COMMAND SWITCH ARGS...`, in the newest version that the switch speaks. */
  ofctl(command: string, ...args: string[]): Promise<string> {
    return this.ovs.ofctl('-O', protocolNames(this.openflow), '--no-names', command, this.name, ...args);
  }

  /** What the switch really holds, one entry a line, sorted, without counters. */
  async flows(): Promise<string[]> {
    const lines = (await this.ofctl('dump-flows', '--no-stats')).split('\n');
    return lines
      .map((line) => line.trim())
      .filter(Boolean)
      .sort();
  }

  /** How the switch would treat a packet, given as `in_port=1,tcp,tp_dst=80`. */
  trace(flow: string): Promise<string> {
    return this.ovs.appctl('ofproto/trace', this.name, flow);
  }

  /**
   * Replaces the controllers (`tcp:HOST:PORT`, `ssl:HOST:PORT`).
   * Open vSwitch empties its tables when it gains its first controller or loses its last.
   */
  async setControllers(...targets: string[]): Promise<void> {
    const rows: string[] = [];
    for (const [index, target] of targets.entries()) {
      rows.push('--', `--id=@c${index}`, 'create', 'Controller');
      rows.push(`target=${JSON.stringify(await this.reach(target))}`, 'max_backoff=1000');
      // A busy machine must not pass for a dead controller.
      rows.push('inactivity_probe=30000');
    }
    const ids = targets.map((_, index) => `@c${index}`).join(',');
    await this.ovs.vsctl(...rows, '--', 'set', 'Bridge', this.name, `controller=[${ids}]`);
  }

  /** Drops the controller connections and dials again, keeping the tables. */
  async reconnect(): Promise<void> {
    await this.ovs.appctl('bridge/reconnect', this.name);
  }

  /** Waits until the database shows a connected controller, which it may do 5 s late. */
  async connected(): Promise<void> {
    await eventually(`${this.name} to reach a controller`, async () => {
      const ids = (
        await this.ovs.vsctl('--bare', '--columns=controller', 'list', 'Bridge', this.name)
      ).trim();
      if (!ids) return false;
      const states = await this.ovs.vsctl(
        '--columns=is_connected',
        'list',
        'Controller',
        ...ids.split(/\s+/),
      );
      return states.includes('true');
    });
  }
}

/*
 * A machine on which a page's commands can run unchanged. It has its own processes, network, /run, /tmp and /var/lib,
 * and what is written to /etc or the home folder stays in it. Nothing in it can reach the real network, so npm and pnpm
 * install from their caches.
 */
import { chmodSync, cpSync, mkdirSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { closeSandbox, Namespace, openSandbox, type Sandbox, scratchRoot } from '@flowprism/lab';
import { parse } from 'yaml';
import { copySources, ROOT } from '../support/index.ts';
import { Terminal } from './terminal.ts';

/** `fresh`: a clone and no more. `built`: after `npm run build`. `installed`: with `flowprism` on the PATH too. */
export type Start = 'fresh' | 'built' | 'installed';

export const CLONE = '/tmp/flowprism';
/** npm's global folder. */
const PREFIX = '/tmp/prefix';

const MOUNTS = `
layer() {
  work=$(mktemp -d /run/layer.XXXXXX)
  mkdir -p "$work/upper" "$work/work" "$2"
  mount -t overlay -o "lowerdir=$1,upperdir=$work/upper,workdir=$work/work" layer "$2"
}
if [ "$START" = fresh ]; then layer "$STORE" "$DIR/tmp/pnpm-store"
else layer "$ROOT/node_modules" "$DIR${CLONE}/node_modules"; fi
layer /etc /etc
layer "$HOME" "$HOME"
for folder in /var/lib /var/log /var/tmp; do mount -t tmpfs -o mode=755 machine $folder; done
mount --rbind "$DIR/tmp" /tmp

echo '127.0.0.1 localhost' >/etc/hosts
mkdir -p "$HOME/.config/pnpm"
echo store-dir=/tmp/pnpm-store >"$HOME/.config/pnpm/rc"
# The real machine may have the service installed.
sed -i /^flowprism:/d /etc/passwd /etc/group /etc/*shadow
rm -rf /etc/flowprism
[ "$START" != installed ] || ln -s ${CLONE}/dist/cli.js ${PREFIX}/bin/flowprism`;

/** Open vSwitch where its tools look for it by default, with a bridge of datapath id 1 and three ports. */
const BRIDGE = `
mkdir -p /run/openvswitch /var/lib/openvswitch
ovsdb-tool create /var/lib/openvswitch/conf.db
ovsdb-server /var/lib/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --detach
ovs-vsctl --no-wait init
ovs-vswitchd --disable-system --pidfile --detach
ovs-vsctl add-br br0 -- set bridge br0 datapath_type=netdev other-config:datapath-id=0000000000000001 \\
  $(for n in 1 2 3; do echo -- add-port br0 p$n -- set interface p$n type=internal ofport_request=$n; done)`;

function environment(): string[] {
  const system = ['/usr/local/sbin', '/usr/local/bin', '/usr/sbin', '/usr/bin', '/sbin', '/bin'];
  const cacheSettings = Object.entries(process.env).filter(([name]) =>
    /^npm_config_(registry|cache|userconfig)$/i.test(name),
  );
  return Object.entries({
    HOME: homedir(),
    LANG: 'C.UTF-8',
    PATH: [`${PREFIX}/bin`, dirname(process.execPath), ...system].join(':'),
    ...Object.fromEntries(cacheSettings),
    npm_config_prefix: PREFIX,
    npm_config_offline: 'true',
  }).map((pair) => pair.join('='));
}

export class Machine {
  private readonly terminals: Terminal[] = [];

  static async start(start: Start): Promise<Machine> {
    const sandbox = await openSandbox(mkdtempSync(join(scratchRoot(), 'flowprism-')), false);
    const machine = new Machine(sandbox);
    await machine.furnish(start).catch(async (error: unknown) => {
      await machine.stop();
      throw error;
    });
    return machine;
  }

  private constructor(private readonly sandbox: Sandbox) {}

  /** A shell in the clone. With `through`, that command starts it, as `flowprism lab exec NODE` does on a node. */
  terminal(...through: string[]): Terminal {
    const argv = ['env', '-i', `--chdir=${CLONE}`, ...environment(), ...through, 'bash', '--norc'];
    const shell = new Namespace(this.sandbox).spawn(argv, { cwd: '/' });
    const folder = `/tmp/terminal-${this.terminals.length}`;
    mkdirSync(this.outside(folder));
    this.terminals.push(new Terminal(shell, folder, this.outside(folder)));
    return this.terminals.at(-1)!;
  }

  async addBridge(): Promise<void> {
    await this.terminal().must(`(set -e; ${BRIDGE})`);
  }

  /** Puts a program on the PATH. */
  addProgram(name: string, script: string): void {
    writeFileSync(this.outside(`${PREFIX}/bin/${name}`), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  }

  async stop(): Promise<void> {
    closeSandbox(this.sandbox);
    await this.sandbox.closed;
  }

  /** Where a path in the machine's /tmp is for this process. */
  private outside(path: string): string {
    return join(this.sandbox.dir, path);
  }

  private async furnish(start: Start): Promise<void> {
    await copySources(this.outside(CLONE));
    chmodSync(this.outside('/tmp'), 0o1777);
    mkdirSync(this.outside(`${PREFIX}/bin`), { recursive: true });
    if (start !== 'fresh') cpSync(join(ROOT, 'dist'), this.outside(`${CLONE}/dist`), { recursive: true });
    // The reader is root already.
    this.addProgram('sudo', 'exec "$@"');
    // The store from which this checkout was installed has all that the lockfile names.
    const { storeDir } = parse(readFileSync(join(ROOT, 'node_modules/.modules.yaml'), 'utf8'));
    await new Namespace(this.sandbox).run(['sh', '-ec', MOUNTS], {
      cwd: '/',
      env: { START: start, ROOT, DIR: this.sandbox.dir, HOME: homedir(), STORE: dirname(storeDir) },
    });
  }
}

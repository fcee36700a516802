/** Puts the proxy together: settings, state, policy, the switch port and the admin port. */
import type { Server } from 'node:net';
import { join } from 'node:path';
import { Server as TlsServer } from 'node:tls';
import { createAdminServer } from '../admin/server.ts';
import { createServices } from '../admin/services.ts';
import { withHybridFiles } from '../features/hybrid/state.ts';
import { isLoopback } from '../runtime/config/address.ts';
import type { Address } from '../runtime/config/address.ts';
import { needingRestart } from '../runtime/config/settings.ts';
import { listen } from '../runtime/connections/listen.ts';
import { createLogger } from '../runtime/log.ts';
import type { Logger } from '../runtime/log.ts';
import { FolderSource } from '../runtime/policy/folder-source.ts';
import { writeAtomically } from '../runtime/state/atomic-write.ts';
import { StateFolder } from '../runtime/state/state-folder.ts';
import { createSwitchPort } from '../runtime/switch-port.ts';
import { FullProxy } from './full-proxy.ts';
import { modulesOf } from './modules.ts';
import { CONFIG_SECTIONS, loadAllSettings } from './settings.ts';
import type { AllFlags, AllSettings } from './settings.ts';

export interface Service {
  readonly proxy: FullProxy;
  /** `HOST:PORT` of the switch port and of the admin port. */
  readonly listen: string;
  readonly admin: string;
  /** Reads the config file, the certificates and the policy again. The switches wait until it returns. */
  reload(): void;
  /** As `reload`, but they do not wait for the policy. */
  refresh(): Promise<void>;
  close(): Promise<void>;
}

export async function serve(flags: AllFlags): Promise<Service> {
  const settings = loadAllSettings(flags);
  const log = createLogger(settings.logLevel);
  const { source, store, cluster } = await openState(settings, log);
  const guestTls = { ...settings.tls.guests };
  const proxy = new FullProxy({ settings, source, store, log, guestTls, cluster });

  const servers = new Map<string, Server>();
  const closers: (() => unknown)[] = [() => proxy.close()];
  const close = async () => {
    for (const server of servers.values()) server.close();
    await Promise.all(closers.map((closer) => closer()));
  };
  const open = async (use: string, server: Server, address: Address, flag: string) => {
    const bound = await listen(server, address, flag);
    servers.set(use, server);
    server.on('error', ({ message }) =>
      proxy.warnings.warn('accept', { port: use, cause: message }, 'cannot accept a connection'),
    );
    if (!(server instanceof TlsServer) && !isLoopback(address))
      log.warn(
        { address: bound },
        `${flag} listens beyond loopback without TLS; set tls.${use} in flowprism.yaml`,
      );
    return bound;
  };
  const reconfigure = () => {
    try {
      const next = loadAllSettings(flags);
      for (const [use, server] of servers) {
        const material = next.tls[use];
        if (server instanceof TlsServer && material) server.setSecureContext(material);
      }
      // Dialers hold this object, and read it at each attempt.
      for (const key of Object.keys(guestTls)) Reflect.deleteProperty(guestTls, key);
      Object.assign(guestTls, next.tls.guests);
      const fixed = needingRestart(settings, next, CONFIG_SECTIONS);
      if (fixed.length > 0) log.warn({ settings: fixed }, 'these settings change only with a restart');
      proxy.reconfigure(next);
    } catch (error) {
      log.error(`the config file is not valid, so the last good settings stay:\n${(error as Error).message}`);
    }
  };
  const reload = () => {
    reconfigure();
    source.reload();
  };
  const refresh = async () => {
    reconfigure();
    await source.load();
  };

  try {
    const services = createServices(proxy, cluster?.backing);
    const switches = createSwitchPort(proxy);
    const app = await createAdminServer(services, {
      modules: modulesOf(proxy, cluster),
      tls: settings.tls.admin,
      ready: () => switches.listening,
    });
    closers.push(
      () => app.server.closeAllConnections(),
      () => app.close(),
    );
    const admin = await open('admin', app.server, settings.admin, '--admin');
    let flowvisor: string | undefined;
    if (settings.flowvisor) {
      const { createFlowVisorServer } = await import('../features/flowvisor/server.ts');
      const server = createFlowVisorServer(services, settings.tls.flowvisor);
      closers.push(() => server.closeAllConnections());
      flowvisor = await open('flowvisor', server, settings.flowvisor, '--flowvisor');
    }
    const address = await open('switches', switches, settings.listen, '--listen');

    const url = `${settings.tls.admin ? 'https' : 'http'}://${admin.replace(/^(?:0\.0\.0\.0|\[::\]):/, 'localhost:')}`;
    publishUrl(proxy, url);
    log.info(
      { listen: address, admin, flowvisor, slices: proxy.policy.slices.map((slice) => slice.name) },
      'ready',
    );
    log.info(`the console is at ${url}, and the admin's token in ${join(settings.state, 'admin.token')}`);
    const target = `${settings.tls.switches ? 'ssl' : 'tcp'}:${address}`;
    log.info(
      `to attach Open vSwitch: ovs-vsctl set-controller BRIDGE ${target} -- set-fail-mode BRIDGE secure`,
    );
    return { proxy, listen: address, admin, reload, refresh, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** The policy and the state: from folders, or in a cluster from etcd, whose client is loaded only then. */
async function openState(settings: AllSettings, log: Logger) {
  const folder = () => StateFolder.open(settings.state, log);
  if (!settings.cluster)
    return { source: new FolderSource(settings.slices), store: withHybridFiles(await folder()) };
  const { Cluster } = await import('../features/cluster/cluster.ts');
  const cluster = await Cluster.join(settings.cluster, settings.listen, await folder(), log);
  return { source: cluster.source, store: cluster.store, cluster };
}

/** Lets the clients find the proxy by its state folder. A full disk must not stop a start. */
function publishUrl({ settings, log }: FullProxy, url: string): void {
  try {
    writeAtomically(join(settings.state, 'admin.url'), `${url}\n`, 0o644);
  } catch (error) {
    log.warn({ cause: (error as Error).message }, 'cannot write admin.url, so clients will need --admin');
  }
}

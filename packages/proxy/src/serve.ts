/** Puts the proxy together: settings, state, policy, the switch port and the admin port. */
import { createServer } from 'node:net';
import { createAdminServer } from './admin/server.ts';
import { formatAddress } from './config/address.ts';
import { loadSettings } from './config/settings.ts';
import type { Flags } from './config/settings.ts';
import { listen } from './connections/listen.ts';
import { createLogger } from './log.ts';
import { Metrics } from './metrics/collectors.ts';
import { proxyMetrics } from './metrics/proxy-metrics.ts';
import { FolderSource } from './policy/folder-source.ts';
import { Proxy } from './proxy.ts';
import { StateFolder } from './state/state-folder.ts';

export interface Service {
  readonly proxy: Proxy;
  /** `HOST:PORT` of the switch port and of the admin port. */
  readonly listen: string;
  readonly admin: string;
  /** Reads the per-switch settings and the policy again. */
  reload(): void;
  close(): Promise<void>;
}

export async function serve(flags: Flags): Promise<Service> {
  const settings = loadSettings(flags);
  const log = createLogger(settings.logLevel);
  const source = new FolderSource(settings.slices);
  const store = await StateFolder.open(settings.state, log);
  const proxy = new Proxy({ settings, source, store, log });

  const metrics = new Metrics();
  metrics.add(proxyMetrics(proxy));
  const switches = createServer((socket) =>
    proxy.accept(socket, formatAddress({ host: socket.remoteAddress ?? '', port: socket.remotePort ?? 0 })),
  );
  const app = await createAdminServer(metrics, () => switches.listening);
  const close = async () => {
    switches.close();
    app.server.close();
    app.server.closeAllConnections();
    await Promise.all([proxy.close(), app.close()]);
  };
  const reload = () => {
    try {
      proxy.reconfigure(loadSettings(flags));
    } catch (error) {
      log.error(`the config file is not valid, so the last good settings stay:\n${(error as Error).message}`);
    }
    source.reload();
  };

  try {
    const admin = await listen(app.server, settings.admin, '--admin');
    const address = await listen(switches, settings.listen, '--listen');
    switches.on('error', ({ message }) =>
      proxy.warnings.warn('accept', { cause: message }, 'cannot accept a switch'),
    );
    log.info({ listen: address, admin, slices: proxy.policy.slices.map((slice) => slice.name) }, 'ready');
    log.info(
      `to attach Open vSwitch: ovs-vsctl set-controller BRIDGE tcp:${address} -- set-fail-mode BRIDGE secure`,
    );
    return { proxy, listen: address, admin, reload, close };
  } catch (error) {
    await close();
    throw error;
  }
}

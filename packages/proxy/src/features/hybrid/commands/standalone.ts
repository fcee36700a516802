/** The hybrid controller as a process of its own: to the proxy it is one more guest at a TCP address. */
import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo } from 'node:net';
import { HybridController } from '@flowprism/hybrid';
import { unknownWord } from '@flowprism/policy';
import { formatAddress } from '../../../runtime/config/address.ts';
import type { Address } from '../../../runtime/config/address.ts';
import { createLogger } from '../../../runtime/log.ts';
import { FolderSource } from '../../../runtime/policy/folder-source.ts';
import { fileStore } from '../file-store.ts';

const MAX_CONNECTIONS = 4096;

export interface StandaloneOptions {
  readonly slices: string;
  readonly state: string;
  readonly listen?: Address;
  readonly logLevel: string;
}

export async function runHybrid(
  name: string,
  options: StandaloneOptions,
): Promise<{ reload(): void; close(): Promise<void> }> {
  const source = new FolderSource(options.slices);
  const slice = source.policy.slice(name);
  if (!slice) {
    const names = source.policy.slices.map((each) => each.name);
    throw new Error(
      names.length > 0 ? unknownWord('slice', name, names) : `${options.slices} has no slice files`,
    );
  }
  if (slice.controllers.some(({ kind }) => kind === 'hybrid')) {
    throw new Error(
      `the proxy runs slice ${name} itself; give it a controller such as tcp:127.0.0.1:6701 instead of hybrid`,
    );
  }
  const address = options.listen ?? slice.controllers.flatMap((each) => (each.kind === 'tcp' ? each : []))[0];
  if (!address)
    throw new Error(`slice ${name} has no tcp: controller to listen as; add one, or give --listen`);

  const server = createServer({ noDelay: true });
  server.maxConnections = MAX_CONNECTIONS;
  await once(server.listen(address.port, address.host), 'listening').catch((error: Error) => {
    throw new Error(
      `cannot listen on ${formatAddress(address)}: ${error.message}; choose another address with --listen`,
    );
  });
  const log = createLogger(options.logLevel).child({ slice: name });
  const controller = new HybridController({ log, store: fileStore(options.state, name) });
  controller.configure(slice, source.policy);
  server.on('connection', (socket) => controller.attach(socket));
  source.watch(() => {
    const changed = source.policy.slice(name);
    for (const fault of source.faults) log.error(`${fault} (the last good files stay in force)`);
    if (!changed) log.error(`slice ${name} is gone from ${options.slices}; its last settings stay in force`);
    else if (source.policy !== controller.policy) controller.configure(changed, source.policy);
  });
  log.info({ listen: formatAddress({ ...address, port: (server.address() as AddressInfo).port }) }, 'ready');
  return {
    reload: () => void source.load(),
    async close() {
      source.close();
      server.close();
      await controller.close();
    },
  };
}

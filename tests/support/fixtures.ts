/* Each fixture ends with the test that started it. */
import { fileURLToPath } from 'node:url';
import {
  DummyOvs,
  Lab,
  type LabSpec,
  Peer,
  PeerListener,
  type ProxyOptions,
  ProxyProcess,
} from '@flowprism/lab';
import type { Version } from '@flowprism/openflow';
import type { Test } from 'tap';

/** The built program. `npm test` builds it; before running one file by hand, run `npm run build`. */
export const FLOWPRISM = [process.execPath, fileURLToPath(new URL('../../dist/cli.js', import.meta.url))];

/** Starts `flowprism serve`, and shows its log if the test fails. */
export function startProxy(t: Test, options: Partial<ProxyOptions> = {}): Promise<ProxyProcess> {
  const proxy = new ProxyProcess({ program: FLOWPRISM, ...options });
  t.teardown(async () => {
    await proxy.stop();
    if (!t.passing()) console.error(`The proxy's log in "${t.name}":\n${proxy.output.slice(-8000)}`);
  });
  return proxy.start();
}

export async function startLab(t: Test, spec: LabSpec): Promise<Lab> {
  const lab = await Lab.up(spec);
  t.teardown(() => lab.down());
  return lab;
}

export async function startOvs(t: Test): Promise<DummyOvs> {
  const ovs = await DummyOvs.start();
  t.teardown(() => ovs.stop());
  return ovs;
}

/** A guest on a slice's management socket, once the switch is served. */
export async function connectGuest(
  t: Test,
  proxy: ProxyProcess,
  slice: string,
  dpid: number | string,
  version?: Version,
): Promise<Peer> {
  const peer = await Peer.connect(await proxy.serving(slice, dpid), version);
  t.teardown(() => peer.close());
  return peer;
}

export async function startController(t: Test, version?: Version): Promise<PeerListener> {
  const listener = await PeerListener.listen(version);
  t.teardown(() => listener.close());
  return listener;
}

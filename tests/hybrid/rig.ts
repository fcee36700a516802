import { once } from 'node:events';
import { createServer } from 'node:net';
import type { AddressInfo } from 'node:net';
import { HYBRID_SECTION, HybridController } from '@flowprism/hybrid';
import type { LabSpec } from '@flowprism/lab';
import { compilePolicy } from '@flowprism/policy';
import type { Test } from 'tap';
import { eventually, startLab, startProxy } from '../support/index.ts';

function sliceOf(document: object) {
  const whole = { controller: 'hybrid', flowspace: [{ allow: 'all' }], ...document };
  const source = { file: 'hybrid.yaml', bytes: Buffer.from(JSON.stringify(whole)) };
  return compilePolicy([source], { sections: [HYBRID_SECTION] }).slices[0]!;
}

/** A lab whose switches talk straight to a hybrid controller in this process. `document` is its slice file. */
export async function startHybrid(t: Test, spec: LabSpec, document: object = {}) {
  const lines: string[] = [];
  const level = (name: string) => (message: string) => {
    lines.push(`${Math.round(performance.now())} ${name}: ${message}`);
    if (name === 'error') t.fail(message);
  };
  const log = { debug: level('debug'), info: level('info'), warn: level('warn'), error: level('error') };
  let saved: string | undefined;
  const store = { load: async () => saved, save: async (text: string) => void (saved = text) };
  const server = createServer({ noDelay: true }, (socket) => rig.controller.attach(socket)).listen(
    0,
    '127.0.0.1',
  );
  await once(server, 'listening');
  t.teardown(async () => {
    server.close();
    await rig.controller.close();
    if (!t.passing()) console.error(lines.slice(-100).join('\n'));
  });

  const rig = {
    controller: new HybridController({ log, store }),
    lines,
    configure(next: object) {
      rig.controller.configure(sliceOf((document = next)));
    },
    /** A new controller with the old one's store. */
    async restart() {
      await rig.controller.close();
      rig.controller = new HybridController({ log, store });
      rig.configure(document);
    },
    /** Waits until the path is in this state, and returns its status. */
    becomes: (name: string, state: string) =>
      eventually(`path ${name} to be ${state}`, async () => {
        const status = await rig.controller.paths.settled(name, 100);
        if (status?.state !== state) throw new Error(`it is ${status?.state}: ${status?.reason}`);
        return status;
      }),
  };
  rig.configure(document);
  const target = `tcp:127.0.0.1:${(server.address() as AddressInfo).port}`;
  const lab = await startLab(t, { controller: target, ...spec });
  return Object.assign(rig, { lab, target });
}

/** The same, with the real proxy between the switches and the controller. */
export async function startBehindProxy(t: Test, spec: LabSpec) {
  const rig = await startHybrid(t, { ...spec, controller: [] });
  const fileOf = (document: object) => ({
    flowspace: [{ allow: 'all' }],
    ...document,
    controller: rig.target,
  });
  const proxy = await startProxy(t, { slices: { hybrid: fileOf({}) } });
  await rig.lab.setControllers(proxy.target);
  return Object.assign(rig, {
    proxy,
    tellProxy: (document: object) => proxy.writeSlice('hybrid', fileOf(document)),
  });
}

import type { QosFlowStatus, QosStatus } from '@flowprism/hybrid';
import { eventually, Lab, type LabSpec, ProxyProcess } from '@flowprism/lab';
import type { Bench } from '../harness/index.ts';

export interface Testbed {
  lab: Lab;
  /** Serves one slice, named `hybrid`. */
  proxy: ProxyProcess;
}

export async function withTestbed<T>(
  bench: Bench,
  spec: LabSpec,
  slice: object,
  use: (testbed: Testbed) => Promise<T>,
): Promise<T> {
  const proxy = await new ProxyProcess({ program: bench.flowprism, slices: { hybrid: slice } }).start();
  let lab: Lab | undefined;
  try {
    lab = await Lab.up({ ...spec, controller: proxy.target });
    await lab.converged();
    return await use({ lab, proxy });
  } finally {
    await lab?.down();
    await proxy.stop();
  }
}

export async function qosOf(proxy: ProxyProcess): Promise<QosStatus> {
  return (await (await proxy.api('/api/v1/qos')).json()) as QosStatus;
}

/** Waits until the flows are as wanted. A failure shows how they were. */
export function flowsBecome(
  proxy: ProxyProcess,
  what: string,
  wanted: (flows: readonly QosFlowStatus[]) => boolean | undefined,
): Promise<readonly QosFlowStatus[]> {
  return eventually(what, async () => {
    const status = await qosOf(proxy);
    if (wanted(status.flows)) return status.flows;
    throw new Error(JSON.stringify(status));
  });
}

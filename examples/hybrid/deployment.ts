/** A lab, the proxy and a hybrid slice, driven as a user would: by files and the REST API. */
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import type { PathDocument, PathStatus } from '@flowprism/hybrid';
import { eventually, Lab, ProxyProcess, readLab, startTestController } from '@flowprism/lab';
import type { Daemon, LabSpec, ProxyOptions } from '@flowprism/lab';
import { readSourceFile } from '@flowprism/policy';

const here = (file: string) => fileURLToPath(new URL(file, import.meta.url));
const PROGRAM = [process.execPath, here('../../dist/cli.js')];
const API = '/api/v1/slices/hybrid';

export function hybridSlice(hybrid: object = {}): object {
  return { controller: 'hybrid', flowspace: [{ allow: 'all' }], hybrid };
}

export function campusLab(): LabSpec {
  return readLab(readSourceFile(here('lab.yaml')));
}

export class Deployment {
  private guest?: Daemon;

  private constructor(
    readonly lab: Lab,
    readonly proxy: ProxyProcess,
  ) {}

  static async start(
    spec: LabSpec,
    slices: ProxyOptions['slices'] = { hybrid: hybridSlice() },
  ): Promise<Deployment> {
    const proxy = await new ProxyProcess({ program: PROGRAM, slices }).start();
    try {
      const lab = await Lab.up({ ...spec, controller: proxy.target });
      await lab.converged();
      return new Deployment(lab, proxy);
    } catch (error) {
      await proxy.stop();
      throw error;
    }
  }

  /** This folder's network and slices, with Open vSwitch's learning switch as the guest's controller. */
  static async campus(spec = campusLab(), hybrid?: object): Promise<Deployment> {
    const { target, daemon } = await startTestController();
    const text = (name: string) => readFileSync(here(`slices/${name}.yaml`), 'utf8');
    const guest = text('guest').replace('tcp:127.0.0.1:6701', target);
    const deployment = await Deployment.start(spec, { guest, hybrid: hybrid ?? text('hybrid') });
    deployment.guest = daemon;
    return deployment;
  }

  async request<Answer>(path: string, method = 'GET', body?: unknown): Promise<Answer> {
    const response = await this.proxy.api(API + path, method, body);
    const text = await response.text();
    if (!response.ok) throw new Error(`${method} ${path}: ${response.status} ${text}`);
    return (text ? JSON.parse(text) : undefined) as Answer;
  }

  put(name: string, path: PathDocument): Promise<PathStatus> {
    return this.request(`/paths/${name}`, 'PUT', path);
  }

  remove(name: string): Promise<void> {
    return this.request(`/paths/${name}`, 'DELETE');
  }

  becomes(name: string, state: PathStatus['state']): Promise<PathStatus> {
    return eventually(`path ${name} to be ${state}`, async () => {
      const status = await this.request<PathStatus>(`/paths/${name}`);
      if (status.state !== state) throw new Error(`it is ${status.state}: ${status.reason}`);
      return status;
    });
  }

  async stop(): Promise<void> {
    await this.proxy.stop();
    await Promise.all([this.lab.down(), this.guest?.stop()]);
  }

  /** Runs `work`, and then takes everything down. */
  async during<Result>(work: (deployment: Deployment) => Promise<Result>): Promise<Result> {
    try {
      return await work(this);
    } finally {
      await this.stop();
    }
  }
}

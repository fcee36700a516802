import { EventEmitter } from 'node:events';
import type { Duplex } from 'node:stream';
import { HybridController } from '@flowprism/hybrid';
import type { Logger, Store } from '@flowprism/hybrid';
import type { Dpid, Policy, Slice } from '@flowprism/policy';

export function isHybrid(slice: Slice): boolean {
  return slice.enabled && slice.controllers.some(({ kind }) => kind === 'hybrid');
}

/** One controller for each slice that has `controller: hybrid`. Emits `path` when one of their paths changes. */
export class HybridSlices extends EventEmitter<{ path: [slice: string, name: string, message: string] }> {
  private readonly controllers = new Map<string, HybridController>();

  constructor(
    private readonly log: { child(bindings: { slice: string }): Logger },
    private readonly storeFor: (slice: string) => Store,
    /** The policy in force, from which a controller learns whose packets it must leave alone. */
    private readonly policy?: () => Policy,
    /** Whether the switch has a connection to the proxy, which may still be taking it over. */
    private readonly isConnected?: (dpid: Dpid) => boolean,
  ) {
    super();
  }

  get all(): ReadonlyMap<string, HybridController> {
    return this.controllers;
  }

  get(slice: string): HybridController | undefined {
    return this.controllers.get(slice);
  }

  /** Call it with each new policy, before its switches are attached. */
  sync(slices: readonly Slice[], wanted = isHybrid): void {
    const policy = this.policy?.();
    const running = new Map(slices.filter(wanted).map((slice) => [slice.name, slice]));
    for (const [name, controller] of this.controllers) {
      if (running.has(name)) continue;
      this.controllers.delete(name);
      void controller.close();
    }
    for (const [name, slice] of running) {
      const controller = this.controllers.get(name) ?? this.create(name);
      if (controller.slice !== slice || controller.policy !== policy) controller.configure(slice, policy);
    }
  }

  attach(slice: string, stream: Duplex): void {
    const controller = this.controllers.get(slice);
    if (controller) controller.attach(stream);
    else stream.destroy();
  }

  /** Leaves the switches as they are. */
  async close(): Promise<void> {
    await Promise.all([...this.controllers.values()].map((controller) => controller.close()));
    this.controllers.clear();
  }

  private create(slice: string): HybridController {
    const controller = new HybridController({
      log: this.log.child({ slice }),
      store: this.storeFor(slice),
      isComing: (dpid) => !!this.isConnected?.(dpid) && !!this.policy?.().on(dpid).shares.has(slice),
    });
    controller.paths.on('change', (name, message) => this.emit('path', slice, name, message));
    this.controllers.set(slice, controller);
    return controller;
  }
}

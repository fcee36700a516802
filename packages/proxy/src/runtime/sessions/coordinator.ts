import type { Duplex } from 'node:stream';
import type { Proxy } from '../proxy.ts';
import type { Session } from './session.ts';

/** Divides the switches and the hybrid slices among several proxies. A proxy that runs alone has none. */
export interface Coordinator {
  /** Whether the hybrid controllers run in this process. It calls `Proxy.syncHybrid` when that changes. */
  readonly runsHybrid: boolean;
  start(proxy: Proxy): void;
  /** A switch has finished its handshake. It is served only once `Session.takeOver` is called. */
  offer(session: Session): void;
  ended(session: Session): void;
  /** Carries a hybrid slice's connection to wherever its controller runs. */
  attachHybrid(slice: string, stream: Duplex): void;
  /** Hands this proxy's work to the others. */
  leave(): Promise<void>;
}

import type { Session } from './session.ts';

/** Divides the switches among several proxies. A proxy that runs alone has none. */
export interface Coordinator {
  /** A switch has finished its handshake. It is served only once `Session.takeOver` is called. */
  offer(session: Session): void;
  ended(session: Session): void;
  /** Hands this proxy's work to the others. */
  leave(): Promise<void>;
}

import type { ProxyEvent } from '../../engine/datapath/events.ts';
import { mapInTurns } from '../turns.ts';
import type { LinkEnd, LinkView } from './view.ts';

/** Three rounds of the slowest common controller's probes, and some. */
const LINK_MS = 50_000;
const MAX_LINKS = 200_000;

const keyOf = (from: LinkEnd, to: LinkEnd) => `${from.dpid} ${from.port} ${to.dpid} ${to.port}`;

/** The links that guests' LLDP probes have crossed lately. The proxy sends no probe of its own. */
export class LinkTable {
  /** The least recently seen first. */
  readonly #links = new Map<string, LinkView & { seenAt: number }>();

  observe(event: ProxyEvent): void {
    if (event.type === 'probe') this.#seen(event.from, event.to);
    else if (event.type === 'port' && event.state !== 'up')
      this.#forget(({ dpid, port }) => dpid === event.dpid && port === event.port);
    else if (event.type === 'switch' && !event.connected) this.#forget(({ dpid }) => dpid === event.dpid);
  }

  list(): Promise<LinkView[]> {
    const since = performance.now() - LINK_MS;
    return mapInTurns([...this.#links.values()], (link) => {
      if (link.seenAt > since) return { from: link.from, to: link.to };
      const key = keyOf(link.from, link.to);
      if (this.#links.get(key) === link) this.#links.delete(key);
      return undefined;
    });
  }

  #seen(from: LinkEnd, to: LinkEnd): void {
    const key = keyOf(from, to);
    this.#links.delete(key);
    if (this.#links.size >= MAX_LINKS) this.#links.delete(this.#links.keys().next().value!);
    this.#links.set(key, { from, to, seenAt: performance.now() });
  }

  #forget(gone: (end: LinkEnd) => boolean): void {
    for (const [key, { from, to }] of this.#links) if (gone(from) || gone(to)) this.#links.delete(key);
  }
}

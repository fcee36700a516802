import { useEffect, useState } from 'preact/hooks';
import type { ApiEvent } from '@flowprism/proxy/api';
import { get, openStream } from './api.ts';
import type { Query } from './api.ts';

export interface Loading<Data> {
  /** The last good answer stays through an error. */
  readonly data?: Data;
  readonly error?: string;
}

export const POLL_MS = 2_000;
const KEPT_EVENTS = 300;

/**
 * Loads now, and again after each pause while the tab is in sight. A change in `keys` starts afresh.
 * `reload` loads at once, and the page keeps what it shows, and the keyboard its place, until the answer comes.
 */
export function useLoaded<Data>(
  load: () => Promise<Data>,
  keys: readonly unknown[],
  pauseMs = POLL_MS,
): Loading<Data> & { reload: () => void } {
  const key = JSON.stringify(keys);
  const [reloads, setReloads] = useState(0);
  const [state, setState] = useState<Loading<Data> & { key: string }>({ key });
  useEffect(() => {
    let timer: ReturnType<typeof setTimeout> | undefined;
    let live = true;
    const run = async (first: boolean) => {
      try {
        if (first || !document.hidden) {
          const data = await load();
          if (live) setState({ key, data });
        }
      } catch (error) {
        if (live)
          setState((old) => ({
            key,
            data: old.key === key ? old.data : undefined,
            error: (error as Error).message,
          }));
      }
      if (live && pauseMs < Infinity) timer = setTimeout(() => void run(false), pauseMs);
    };
    void run(true);
    return () => {
      live = false;
      clearTimeout(timer);
    };
  }, [key, reloads]);
  return { ...(state.key === key && state), reload: () => setReloads((count) => count + 1) };
}

export function useApi<Data>(path: string, query: Query = {}, pauseMs?: number): Loading<Data> {
  return useLoaded(() => get<Data>(path, query), [path, query], pauseMs);
}

/** Recent events and then each new one, newest first. It reconnects, and draws at most four times a second. */
export function useEvents(query: Query): Loading<ApiEvent[]> {
  const [state, setState] = useState<Loading<ApiEvent[]>>({});
  useEffect(() => {
    let [events, dirty]: [ApiEvent[] | undefined, boolean] = [undefined, false];
    let [socket, error]: [WebSocket | undefined, string | undefined] = [undefined, undefined];
    const connect = () => {
      const fresh: ApiEvent[] = [];
      socket = openStream(query);
      socket.onopen = async () => {
        const recent = await get<ApiEvent[]>('/events', { ...query, trace: undefined }).catch(() => []);
        const seen = new Set(fresh.map((event) => JSON.stringify(event)));
        fresh.unshift(...recent.filter((event) => !seen.has(JSON.stringify(event))));
        [events, error, dirty] = [fresh, undefined, true];
      };
      socket.onmessage = ({ data }: MessageEvent<string>) => {
        if (fresh.push(JSON.parse(data) as ApiEvent) > 2 * KEPT_EVENTS) fresh.splice(0, KEPT_EVENTS);
        dirty = true;
      };
      socket.onclose = () =>
        ([socket, error, dirty] = [undefined, 'The event stream is closed; trying again.', true]);
    };
    const draw = () => {
      if (dirty) setState({ data: events?.slice(-KEPT_EVENTS).reverse(), error });
      dirty = false;
    };
    const timers = [setInterval(draw, 250), setInterval(() => socket ?? connect(), POLL_MS)];
    setState({});
    connect();
    return () => {
      timers.forEach(clearInterval);
      socket?.close();
    };
  }, [JSON.stringify(query)]);
  return state;
}

/** Runs what a button does, and keeps its outcome for the page to show. */
export function useAction() {
  const [outcome, setOutcome] = useState<{ done?: string; error?: string }>({});
  const run = (work: () => Promise<string | undefined>) =>
    void work().then(
      (done) => setOutcome({ done }),
      (error: Error) => setOutcome({ error: error.message }),
    );
  return { ...outcome, run, clear: () => setOutcome({}) };
}

import { join } from 'node:path';
import { Metrics } from './metrics/collectors.ts';
import type { Metric } from './metrics/collectors.ts';
import { proxyMetrics } from './metrics/proxy-metrics.ts';
import type { Proxy } from '../runtime/proxy.ts';
import { AuditLog } from './access/audit.ts';
import { TokenFile } from './access/token-store.ts';
import type { TokenStore } from './access/token-store.ts';
import { Tokens } from './access/tokens.ts';
import type { Services } from './api.ts';
import { SliceDocuments } from './documents/documents.ts';
import { FolderShelf } from './documents/folder-shelf.ts';
import type { Shelf } from './documents/shelf.ts';
import { EventHub } from './events/hub.ts';
import { LocalView } from './view/local-view.ts';
import type { NetworkView } from './view/view.ts';

/** What a feature may keep elsewhere than in this process and its folders. */
export interface Backing {
  readonly metrics?: readonly Metric[];
  readonly shelf?: Shelf;
  readonly tokens?: TokenStore;
  view?(local: NetworkView, events: EventHub): NetworkView;
}

export function createServices(proxy: Proxy, backing: Backing = {}): Services {
  const inState = (name: string) => join(proxy.settings.state, name);
  const events = new EventHub();
  const local = new LocalView(proxy);
  const metrics = new Metrics();
  metrics.add(proxyMetrics(proxy));
  metrics.add(backing.metrics ?? []);
  proxy.observe((event) => event.type === 'probe' || events.publish(event));
  const tokens = new Tokens(backing.tokens ?? new TokenFile(inState('tokens.json')), inState('admin.token'));
  return {
    proxy,
    events,
    metrics,
    view: backing.view?.(local, events) ?? local,
    documents: new SliceDocuments(
      backing.shelf ?? new FolderShelf(proxy.settings.slices, proxy.source),
      proxy.source,
      (caller, ms) => tokens.pace.bill(caller, ms),
    ),
    tokens,
    audit: new AuditLog(inState('audit.log'), proxy.log),
  };
}

import type { Store } from '@flowprism/hybrid';
import type { StateFolder } from '../../runtime/state/state-folder.ts';
import type { StateStore } from '../../runtime/state/store.ts';
import { fileStore } from './file-store.ts';

/** The proxy's state, with a place for each hybrid controller's. */
export interface HybridState extends StateStore {
  hybridStore(slice: string): Store;
}

export function withHybridFiles(folder: StateFolder): HybridState {
  return Object.assign(folder, { hybridStore: (slice: string) => fileStore(folder.dir, slice) });
}

import { CLUSTER_CONFIG } from '../features/cluster/settings.ts';
import type { ClusterFlags } from '../features/cluster/settings.ts';
import { FLOWVISOR_CONFIG } from '../features/flowvisor/settings.ts';
import type { FlowVisorFlags } from '../features/flowvisor/settings.ts';
import type { SectionValues } from '../runtime/config/section.ts';
import { loadSettings } from '../runtime/config/settings.ts';
import type { Flags, Settings } from '../runtime/config/settings.ts';

/** The keys of flowprism.yaml that features own. */
export const CONFIG_SECTIONS = { cluster: CLUSTER_CONFIG, flowvisor: FLOWVISOR_CONFIG };

export type AllFlags = Flags & ClusterFlags & FlowVisorFlags;
export type AllSettings = Settings & SectionValues<typeof CONFIG_SECTIONS>;

export function loadAllSettings(flags: AllFlags): AllSettings {
  return loadSettings(flags, CONFIG_SECTIONS);
}

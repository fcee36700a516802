import type {
  Description,
  FeaturesReply,
  GroupFeatures,
  MeterFeatures,
  PortDesc,
  TableFeatures,
  Version,
} from '@flowprism/openflow';
import type { Dpid } from '@flowprism/policy';

/** What a switch said of itself when it connected. What it refused to say is absent. */
export interface SwitchFacts {
  readonly dpid: Dpid;
  readonly version: Version;
  readonly features: FeaturesReply;
  readonly ports: readonly PortDesc[];
  readonly answersBarriers: boolean;
  readonly answersFlowStats: boolean;
  /** It left requests unanswered, and is taken for a switch that ignores them. */
  readonly guessed?: boolean;
  readonly description?: Description;
  readonly tables: readonly TableFeatures[];
  readonly groups?: GroupFeatures;
  readonly meters?: MeterFeatures;
}

/** Whether the proxy can learn what the switch holds. If not, it removes nothing that it finds there. */
export function canBeListed({ answersFlowStats, guessed }: SwitchFacts): boolean {
  return answersFlowStats && !guessed;
}

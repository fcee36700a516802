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

/** What a switch said of itself when it connected. What it left unanswered is absent. */
export interface SwitchFacts {
  readonly dpid: Dpid;
  readonly version: Version;
  readonly features: FeaturesReply;
  readonly ports: readonly PortDesc[];
  readonly answersBarriers: boolean;
  readonly answersFlowStats: boolean;
  readonly description?: Description;
  readonly tables: readonly TableFeatures[];
  readonly groups?: GroupFeatures;
  readonly meters?: MeterFeatures;
}

/** The admin API as a client sees it. The console imports nothing else of the proxy, and none of its packages. */
export type {
  Connection,
  FlowRate,
  Path,
  PathStatus,
  RouteListing,
  RouterListing,
  TopologySnapshot,
} from '@flowprism/hybrid';
export type { Explanation, Fault } from '@flowprism/policy';
export type { Caller, Role } from './admin/access/token-store.ts';
export type { ApiEvent } from './admin/events/hub.ts';
export type { OptInView } from './admin/opt-in/routes.ts';
export type { DryRun } from './admin/routes/slices.ts';
export type { Status } from './admin/routes/status.ts';
export type { EntryView, FailureView, FlowView, LinkView, SwitchView, UsageView } from './admin/view/view.ts';

// The console and the command line put the same answers into the same words.
export { describeEvent } from './admin/events/describe.ts';
export { failureText, matchText, portsUp, shortfallText } from './admin/view/wording.ts';

import type { ErrorKind } from '@flowprism/openflow';
import type { Dpid, Location } from '@flowprism/policy';

interface SwitchPort {
  readonly dpid: Dpid;
  readonly port: number;
}

interface AboutSlice {
  readonly dpid: Dpid;
  readonly slice: string;
}

export const ALARM_KINDS = ['not_served', 'duplicate_dpid', 'own_connection'] as const;

/** Something is wrong with a connection to the switch port. With `slice`, its owner is told too. */
export interface Alarm {
  readonly kind: (typeof ALARM_KINDS)[number];
  readonly dpid: Dpid;
  readonly slice?: string;
  readonly message: string;
}

/** What the proxy tells its observers. Everything here is plain data. */
export type ProxyEvent =
  | { readonly type: 'switch'; readonly dpid: Dpid; readonly connected: boolean; readonly reason?: string }
  | {
      readonly type: 'port';
      readonly dpid: Dpid;
      readonly port: number;
      readonly state: 'up' | 'down' | 'gone';
    }
  | (Alarm & { readonly type: 'alarm' })
  | { readonly type: 'audit'; readonly dpid: Dpid; readonly message: string }
  | { readonly type: 'probe'; readonly from: SwitchPort; readonly to: SwitchPort }
  | { readonly type: 'policy'; readonly valid: boolean; readonly faults: readonly string[] }
  | (AboutSlice & {
      readonly type: 'guest';
      readonly peer: string;
      readonly connected: boolean;
      readonly reason?: string;
    })
  | (AboutSlice & {
      readonly type: 'refusal';
      /** Whether the proxy or the switch said no. */
      readonly by: 'proxy' | 'switch';
      readonly message: string;
      readonly error: ErrorKind;
      readonly reason: string;
      readonly at?: Location;
    })
  | (AboutSlice & {
      readonly type: 'trace';
      readonly direction: 'from-guest' | 'to-switch' | 'to-guest';
      readonly message: string;
    });

import type { FieldName } from '../match/fields.ts';

/**
 * The actions of both versions in one model. A 1.0 action that means the same as a 1.3 one decodes
 * to it (SET_DL_SRC is `setField eth_src`, STRIP_VLAN is `popVlan`). The rest keep their own kind,
 * so that a guest reads back what it wrote.
 */
export type Action =
  | { readonly type: 'output'; readonly port: number; readonly maxLen: number }
  | { readonly type: 'setField'; readonly field: FieldName; readonly value: bigint }
  | { readonly type: 'group'; readonly groupId: number }
  | { readonly type: 'setQueue'; readonly queueId: number }
  | { readonly type: 'pushVlan' | 'pushMpls' | 'pushPbb' | 'popMpls'; readonly ethType: number }
  | { readonly type: 'setMplsTtl' | 'setNwTtl'; readonly ttl: number }
  | { readonly type: 'popVlan' | 'popPbb' | 'copyTtlOut' | 'copyTtlIn' | 'decMplsTtl' | 'decNwTtl' }
  | { readonly type: 'experimenter'; readonly experimenter: number; readonly data: Buffer }
  | Action10;

/** What only 1.0 can say: the VLAN setters add a missing tag, the port setters serve TCP and UDP alike. */
export type Action10 =
  | { readonly type: 'enqueue'; readonly port: number; readonly queueId: number }
  | { readonly type: 'setVlanVid' | 'setVlanPcp' | 'setTpSrc' | 'setTpDst'; readonly value: number };

/** A rule's instructions, each at most once. A 1.0 action list is `apply`. */
export interface Instructions {
  readonly meter?: number;
  readonly apply?: readonly Action[];
  readonly clear?: boolean;
  readonly write?: readonly Action[];
  readonly metadata?: { readonly value: bigint; readonly mask: bigint };
  readonly goto?: number;
}

export function output(port: number, maxLen = 0xffff): Action {
  return { type: 'output', port, maxLen };
}

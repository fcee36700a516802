/**
 * The ids of groups on the switch. The slice's id is the top 12 bits, and the guest's own id is the rest wherever
 * it fits, so that a group can be read back with no journal. A switch with few groups may use the id as an index,
 * so there they are numbered from 1.
 */
import { GroupType, Port } from '@flowprism/openflow';
import type { GroupDesc, GroupFeatures } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { Groups } from './groups.ts';

export const GROUP_BLOCK = 2 ** 20;
/** The last ids of a block are the proxy's. */
const GUEST_IDS = GROUP_BLOCK - 16;
const FEW_GROUPS = 64;
const FLOOD_GROUPS_EACH = 2;

/** The group that stands for FLOOD or ALL, so that a port change edits one group and no rule. */
export function floodGroupId(sliceId: number, kind: number): number {
  return (sliceId + 1) * GROUP_BLOCK - (kind === Port.FLOOD ? 1 : 2);
}

export class GroupIds {
  /** The switch has few groups. */
  readonly scarce: boolean;
  /** Each slice's groups, by its id. */
  readonly #slices: ReadonlyMap<number, { readonly groups: Groups }>;
  readonly #most: number;
  readonly #mostFloods: number;
  /** Those of groups that the proxy did not install, and must keep. */
  #foreign: readonly number[] = [];

  constructor(features: GroupFeatures | undefined, slices: ReadonlyMap<number, { readonly groups: Groups }>) {
    this.#slices = slices;
    this.#most = Math.max(0, ...(features?.maxGroups ?? []));
    this.#mostFloods = features?.maxGroups[GroupType.ALL] ?? 0;
    this.scarce = features !== undefined && this.#most < FEW_GROUPS;
  }

  /** Whether floods can be groups, and still leave half of the switch's to the guests. */
  spareFloodGroups(slices: number): boolean {
    return !this.scarce && FLOOD_GROUPS_EACH * slices <= this.#mostFloods / 2;
  }

  /** Takes note of groups that stay on the switch though they may not be the proxy's. */
  keep(groups: readonly GroupDesc[]): void {
    this.#foreign = this.scarce ? groups.map(({ groupId }) => groupId).filter((id) => !this.isOurs(id)) : [];
  }

  isOurs(switchId: number): boolean {
    if (this.#slices.has(Math.floor(switchId / GROUP_BLOCK))) return true;
    return (
      this.scarce && [...this.#slices.values()].some(({ groups }) => groups.guestId(switchId) !== undefined)
    );
  }

  /** A free id for a guest's new group. */
  allocate(sliceId: number, groups: Groups, guestId: number): number {
    if (this.scarce) {
      for (let id = 1; id <= this.#most; id++) if (!this.isOurs(id) && !this.#foreign.includes(id)) return id;
      throw new Refusal('groupModFailed.outOfGroups', `all ${this.#most} groups of the switch are in use`);
    }
    const block = sliceId * GROUP_BLOCK;
    let offset = guestId % GUEST_IDS;
    while (groups.guestId(block + offset) !== undefined) offset = (offset + 7919) % GUEST_IDS;
    return block + offset;
  }
}

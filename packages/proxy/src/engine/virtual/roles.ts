import { NO_COOKIE, OF13, Role } from '@flowprism/openflow';
import type { RoleMessage } from '@flowprism/openflow';
import { Refusal } from '../refusal.ts';
import type { Guest } from './guest.ts';

/** Mastership among one slice's connections (OpenFlow 1.3, section 6.3.4). The switch never hears of it. */
export class Roles {
  #generation: bigint | undefined;

  request(guest: Guest, { role, generation, xid }: RoleMessage, all: readonly Guest[]): void {
    if (role > Role.SLAVE) throw new Refusal('roleRequestFailed.badRole', `there is no role ${role}`);
    if (guest.version === OF13 && (role === Role.MASTER || role === Role.SLAVE)) {
      if (this.#generation !== undefined && BigInt.asIntN(64, generation - this.#generation) < 0n) {
        throw new Refusal(
          'roleRequestFailed.stale',
          `generation ${generation} is before ${this.#generation}`,
        );
      }
      this.#generation = generation;
    }
    if (role === Role.MASTER)
      for (const other of all) if (other.role === Role.MASTER) other.role = Role.SLAVE;
    if (role !== Role.NO_CHANGE) guest.role = role;
    // Before any generation is set, the spec's answer is all ones.
    guest.send({ type: 'roleReply', xid, role: guest.role, generation: this.#generation ?? NO_COOKIE });
  }
}

import { crc32 } from 'node:zlib';
import { FlowDriver } from '../../engine/dispatch/flow-driver.ts';
import { LIMITS } from '../../engine/limits.ts';
import type { Audit } from '../../engine/recovery/audit.ts';
import type { Millis } from '../../engine/time.ts';
import type { Session } from './session.ts';

/**
 * Gives each switch a turn to be audited in every round, at a moment of its own. The smallest tables are listed
 * each time, up to a budget. The others are counted, and listed one after another as a second such budget allows.
 */
export class AuditRounds {
  readonly #switches: () => readonly Session[];
  readonly #turns = new WeakMap<Audit, { at: Millis; listedAt: Millis }>();
  /** The tables that are only counted in this round. */
  #counted = new WeakSet<Audit>();
  #endsAt: Millis = 0;
  /** Entries of the large tables that may be listed. A very large one takes it into debt. */
  #credit = 0;

  constructor(switches: () => readonly Session[]) {
    this.#switches = switches;
  }

  tick(time: Millis): void {
    const audits: Audit[] = [];
    for (const { datapath, dpid } of this.#switches()) {
      if (!(datapath?.driver instanceof FlowDriver)) continue;
      const { audit } = datapath.driver;
      // Switches that connect together are spread over the round.
      const first = () => time + (LIMITS.auditMs * crc32(dpid!)) / 2 ** 32;
      if (!this.#turns.has(audit)) this.#turns.set(audit, { at: first(), listedAt: time });
      audits.push(audit);
    }
    if (time >= this.#endsAt) this.#plan(audits, time);
    for (const audit of audits) {
      const turn = this.#turns.get(audit)!;
      if (turn.at > time) continue;
      turn.at += LIMITS.auditMs * (1 + Math.floor((time - turn.at) / LIMITS.auditMs));
      if (this.#counted.has(audit)) audit.count();
      else {
        turn.listedAt = time;
        audit.request();
      }
    }
  }

  #plan(audits: readonly Audit[], time: Millis): void {
    let room: number = LIMITS.auditedEntries;
    const large = audits
      .map((audit) => ({ audit, size: audit.size, listedAt: this.#turns.get(audit)!.listedAt }))
      .sort((a, b) => a.size - b.size)
      .filter(({ size }) => (room -= size) < 0);
    this.#counted = new WeakSet();
    this.#endsAt = time + LIMITS.auditMs;
    this.#credit = Math.min(0, this.#credit) + LIMITS.auditedEntries;
    for (const { audit, size } of large.sort((a, b) => a.listedAt - b.listedAt)) {
      if (this.#credit <= 0) this.#counted.add(audit);
      else this.#credit -= size;
    }
  }
}

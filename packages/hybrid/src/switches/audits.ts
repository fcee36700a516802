import type { Dpid } from '@flowprism/policy';

/** In rounds of the survey: a second each, and as much longer as the slowest switch needs. */
const SETTLING_ROUNDS = 10;
const AUDIT_ROUNDS = 60;

/**
 * Says when to compare each switch's rules with those that are wanted. The first audit removes what an
 * earlier run left, so it waits until discovery has had its answers, however long they take.
 */
export class Audits {
  private readonly switches = new Map<Dpid, { dueAt: number; first: boolean }>();

  constructor(private readonly survey: { readonly rounds: number }) {}

  joined(dpid: Dpid): void {
    this.switches.set(dpid, { dueAt: this.survey.rounds + SETTLING_ROUNDS, first: true });
  }

  left(dpid: Dpid): void {
    this.switches.delete(dpid);
  }

  /** For all that have had their first. */
  hasten(): void {
    for (const audit of this.switches.values())
      if (!audit.first) audit.dueAt = Math.min(audit.dueAt, this.survey.rounds + 1);
  }

  /** The switches to audit now. `discovering` says that an answer is still awaited. */
  take(discovering: () => boolean): Dpid[] {
    const { rounds } = this.survey;
    const due = [...this.switches].filter(([, { dueAt }]) => dueAt <= rounds);
    const early = due.some(([, { first }]) => first) && discovering();
    const dpids = due.flatMap(([dpid, { first }]) => (first && early ? [] : dpid));
    for (const dpid of dpids) this.switches.set(dpid, { dueAt: rounds + AUDIT_ROUNDS, first: false });
    return dpids;
  }
}

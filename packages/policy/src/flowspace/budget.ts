export class OutOfWork extends Error {}

/** Counts steps, not time, so that one input always has one outcome. */
export class Budget {
  constructor(public left: number) {}

  spend(steps: number): void {
    this.left -= steps;
    if (this.left < 0) throw new OutOfWork();
  }
}

/** For a search that is often cut short: it ends by itself once `left` is negative, since a throw is slow. */
export class Allowance extends Budget {
  override spend(steps: number): void {
    this.left -= steps;
  }
}

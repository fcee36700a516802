export class OutOfWork extends Error {}

/** Counts steps, not time, so that one input always has one outcome. */
export class Budget {
  constructor(public left: number) {}

  spend(steps: number): void {
    this.left -= steps;
    if (this.left < 0) throw new OutOfWork();
  }
}

const DELAY_SAMPLES = 5;
const LOSS_SAMPLES = 40;
/** This many losses in a row mean that the stretch is down. */
const DOWN_AFTER = 4;
/** A stretch that returns after this many was broken, not lossy, and starts afresh. */
const FORGET_AFTER = 8;
/** A run of arrivals that is less likely than this under the old loss rate means that the loss has ended. */
const CHANCE_OF_LUCK = 0.01;

/** What the probes of one stretch, in one direction, have shown lately. */
export class ProbeHistory {
  private delays: number[] = [];
  private fates: boolean[] = [];
  private lostInARow = 0;

  arrived(delayMs: number): void {
    if (this.delays.length === 0 || this.lostInARow >= FORGET_AFTER) [this.delays, this.fates] = [[], []];
    this.delays = [...this.delays, Math.max(0, delayMs)].slice(-DELAY_SAMPLES);
    this.note(true);
    const clean = this.fates.length - 1 - this.fates.lastIndexOf(false);
    if ((1 - this.loss) ** clean < CHANCE_OF_LUCK) this.fates = this.fates.slice(-clean);
  }

  lost(): void {
    this.note(false);
  }

  get state(): 'unknown' | 'up' | 'down' {
    return this.lostInARow >= DOWN_AFTER ? 'down' : this.delays.length > 0 ? 'up' : 'unknown';
  }

  /** The median, so that a pause of the controller or a switch is not taken for the network's delay. */
  get delayMs(): number {
    return this.delays.toSorted((a, b) => a - b)[(this.delays.length - 1) >> 1] ?? 0;
  }

  /** One loss is let off: among so few probes it would read as several per cent. */
  get loss(): number {
    return Math.max(0, this.fates.filter((arrived) => !arrived).length - 1) / (this.fates.length || 1);
  }

  private note(arrived: boolean): void {
    this.lostInARow = arrived ? 0 : this.lostInARow + 1;
    this.fates = [...this.fates, arrived].slice(-LOSS_SAMPLES);
  }
}

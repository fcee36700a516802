/** Open vSwitch updates flow counters twice a second, which shorter windows would show as noise. */
const SHORTEST_WINDOW_MS = 2000;
const LAG_MS = 900;
/** The window always spans this many readings before the last. */
const FEWEST_STEPS = 3;

/** The recent growth of a counter. */
export class RateMeter {
  private readings: { at: number; value: bigint; rate?: number }[] = [];

  record(at: number, value: bigint): void {
    // A counter that falls has been reset.
    if (value < (this.readings.at(-1)?.value ?? 0n)) this.readings = [];
    const { readings } = this;
    readings.push({ at, value });
    while (readings.length > FEWEST_STEPS + 1 && at - readings[1]!.at >= SHORTEST_WINDOW_MS) readings.shift();
    if (readings.length > 1) readings.at(-1)!.rate = this.perSecond;
  }

  /** The lowest that the rate has been over the time by which flow counters may lag. */
  get sustained(): number {
    const now = this.readings.at(-1)?.at ?? 0;
    const start = this.readings.findLastIndex(({ at }) => now - at >= LAG_MS);
    return Math.min(
      this.perSecond,
      ...this.readings.slice(Math.max(0, start)).map(({ rate }) => rate ?? Infinity),
    );
  }

  get seconds(): number {
    return this.readings.length < 2 ? 0 : (this.readings.at(-1)!.at - this.readings[0]!.at) / 1000;
  }

  get perSecond(): number {
    return this.seconds > 0
      ? Number(this.readings.at(-1)!.value - this.readings[0]!.value) / this.seconds
      : 0;
  }
}

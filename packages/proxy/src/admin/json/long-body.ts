/** A JSON body that the route's handler parses and checks itself, away from the switches. */
export class LongBody {
  static readonly LEAST_CHARACTERS = 64 * 1024;

  constructor(readonly text: string) {}
}

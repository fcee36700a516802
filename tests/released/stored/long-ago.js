// Sets a recorded release's clock to 2020, so that a recording is old from its first day. What time alone would
// break then fails at once, and not in some later month.
const shift = Date.UTC(2020, 0, 1) - Date.now();
const origin = performance.timeOrigin + shift;

Object.defineProperty(performance, 'timeOrigin', { value: origin });
globalThis.Date = class extends Date {
  constructor(...args) {
    super(...(args.length > 0 ? args : [Date.now()]));
  }

  static now() {
    return super.now() + shift;
  }
};

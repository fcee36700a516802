import type { Rate } from '../slices/slice.ts';

const SCALES: Record<string, number> = { '': 1, k: 1e3, m: 1e6, g: 1e9, t: 1e12 };

/** `30%`, or bits a second as `100Mbit`, `1.5 Gbps`, `64k` or `9600`. `MB` and `MBps` might be bytes. */
export function parseRate(value: string | number): Rate | undefined {
  const text = String(value).trim();
  const parts = /^(\d{1,15}(?:\.\d{1,15})?)\s*(?:(%)|([kmgt]?)(bits?(?:\/s)?|bps|b\/s|b)?)$/i.exec(text);
  if (!parts) return undefined;
  const [, amount, percent, scale = '', unit = ''] = parts;
  if (percent) return Number(amount) > 0 && Number(amount) <= 100 ? { percent: Number(amount) } : undefined;
  if (/^B(?:ps|\/s)?$/.test(unit)) return undefined;
  const bitsPerSecond = Math.round(Number(amount) * SCALES[scale.toLowerCase()]!);
  return bitsPerSecond > 0 && Number.isSafeInteger(bitsPerSecond) ? { bitsPerSecond } : undefined;
}

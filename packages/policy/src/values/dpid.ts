import type { Dpid } from '../slices/slice.ts';

/** Colon form, `0x…` and exactly 16 digits are hexadecimal; other digits are decimal. */
export function parseDpid(value: string | number): Dpid | undefined {
  const text = String(value).trim().toLowerCase();
  if (/^[\da-f]{16}$/.test(text)) return text;
  if (/^[\da-f]{1,2}(?::[\da-f]{1,2}){5}(?:(?::[\da-f]{1,2}){2})?$/.test(text)) {
    const bytes = text.split(':').map((byte) => byte.padStart(2, '0'));
    return bytes.join('').padStart(16, '0');
  }
  if (!/^(?:0x[\da-f]{1,16}|\d{1,20})$/.test(text)) return undefined;
  const digits = BigInt(text).toString(16);
  return digits.length <= 16 ? digits.padStart(16, '0') : undefined;
}

export function readDpid(value: number | string): string {
  const text = String(value).replaceAll(':', '');
  return BigInt(/^[0-9a-f]{16}$/i.test(text) ? `0x${text}` : text)
    .toString(16)
    .padStart(16, '0');
}

export function readRate(value: number | string): number {
  const [, digits, unit] = /^([\d.]+)\s*([kmg]?)/i.exec(String(value))!;
  return Number(digits) * 1000 ** (unit ? 'kmg'.indexOf(unit.toLowerCase()) + 1 : 0);
}

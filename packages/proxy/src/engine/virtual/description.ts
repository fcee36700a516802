import { createHmac } from 'node:crypto';

/** Controllers pick a driver by this, so it must not name Open vSwitch: Nicira extensions are refused. */
export const DESCRIPTION = { manufacturer: 'flowprism', hardware: 'flowprism virtual switch' } as const;

/** Ends the software description, so that a proxy knows its own virtual switches when one dials it. The nodes of a cluster share it. */
export function proxyMark(secret: Buffer): string {
  return `(proxy ${createHmac('sha256', secret).update('description').digest('hex').slice(0, 12)})`;
}

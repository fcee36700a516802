import type { DeviceKind } from '../datapath/driver.ts';

/** Devices that connect to the switch port and are not flow switches. */
export const DEVICE_KINDS: readonly DeviceKind[] = [];

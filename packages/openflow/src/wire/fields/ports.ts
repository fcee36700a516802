import { Port } from '../../model/constants.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { ErrorKind } from '../../model/errors.ts';
import { converted, u16 } from '../bytes/layout.ts';
import type { Layout } from '../bytes/layout.ts';

const MAX_PORT10 = 0xff00;

export function port10To13(port: number): number {
  return port < MAX_PORT10 ? port : port + 0xffff0000;
}

export function fitsPort10(port: number): boolean {
  return port >>> 0 < MAX_PORT10 || port >>> 0 >= Port.MAX;
}

/** A port that 1.0 cannot name becomes OFPP_NONE, never another port. */
export function port13To10(port: number): number {
  return fitsPort10(port) ? port & 0xffff : 0xffff;
}

export function port10(tooLarge: ErrorKind = 'badRequest.badPort'): Layout<number> {
  return converted(u16, port10To13, (port) => {
    if (!fitsPort10(port)) throw new OpenFlowError(tooLarge, `OpenFlow 1.0 cannot name port ${port}`);
    return port13To10(port);
  });
}

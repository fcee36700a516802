import { InvalidArgumentError } from 'commander';
import { parseAddress } from '../../runtime/config/address.ts';
import type { Address } from '../../runtime/config/address.ts';

export function addressArgument(text: string): Address {
  const parsed = parseAddress(text);
  if (!parsed) throw new InvalidArgumentError('Write HOST:PORT, such as 127.0.0.1:6653.');
  return parsed;
}

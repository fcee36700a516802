import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';
import { formatAddress } from '../config/address.ts';
import type { Address } from '../config/address.ts';

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'the port needs privileges',
  ENOTFOUND: 'the host is unknown',
};

/** Returns the address that it got. `flag` is how the user would choose another. */
export async function listen(server: Server, address: Address, flag: string): Promise<string> {
  try {
    await once(server.listen({ ...address, backlog: 4096 }), 'listening');
  } catch (error) {
    const { code, message } = error as NodeJS.ErrnoException;
    const cause = CAUSES[code ?? ''] ?? message;
    throw new Error(`cannot listen on ${formatAddress(address)}: ${cause}; choose another with ${flag}`, {
      cause: error,
    });
  }
  return formatAddress({ host: address.host, port: (server.address() as AddressInfo).port });
}

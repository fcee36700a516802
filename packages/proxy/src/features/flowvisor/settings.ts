import { parseAddress } from '../../runtime/config/address.ts';
import type { Address } from '../../runtime/config/address.ts';
import { addressSchema } from '../../runtime/config/schema.ts';
import type { ConfigSection } from '../../runtime/config/section.ts';

export interface FlowVisorFlags {
  readonly flowvisor?: Address;
}

/** Where FlowVisor's JSON-RPC API listens, if anywhere. */
export const FLOWVISOR_CONFIG: ConfigSection<FlowVisorFlags, string | number, Address | undefined> = {
  schema: addressSchema('127.0.0.1:8081'),
  listens: true,
  read(flags, written, { check }) {
    const address = check([], written, parseAddress, 'an address; write HOST:PORT');
    return flags.flowvisor ?? address;
  },
};

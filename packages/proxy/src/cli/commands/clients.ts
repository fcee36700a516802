import type { Command } from 'commander';
import { addAccessClients } from '../clients/access.ts';
import { addNetworkClients } from '../clients/network.ts';
import { addSliceClients } from '../clients/slices.ts';

export function addClients(program: Command): void {
  addNetworkClients(program);
  addSliceClients(program);
  addAccessClients(program);
}

import type { Command } from 'commander';

export function addClients(_program: Command): void {}

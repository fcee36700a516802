import type { Command } from 'commander';

export function addRouters(_program: Command): void {}

import type { Command } from 'commander';

export function addHybrid(_program: Command): void {}

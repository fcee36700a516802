import type { Command } from 'commander';
import { addressArgument } from '../../admin/client/arguments.ts';

/** The option of `serve` that turns the API on. */
export function addFlowVisorOptions(serve: Command): void {
  serve.option(
    '--flowvisor <host:port>',
    "also serve FlowVisor's JSON-RPC API, for fvctl (default: off)",
    addressArgument,
  );
}

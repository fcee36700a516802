import type { Command } from 'commander';
import { print } from '../../admin/client/print.ts';
import { UsageError } from '../../admin/client/usage-error.ts';

export function addExplain(program: Command): void {
  program
    .command('explain')
    .description('Say who owns a packet, who may watch it, and by which line')
    .argument('[dir]', 'the folder of slice files, or one file', './slices')
    .requiredOption('--switch <dpid>', 'the datapath id of the switch')
    .requiredOption('--packet <fields>', 'as for ovs-ofctl; fields left out are zero, and in_port is 1')
    .option('--json', 'print {"owner", "readers", "rule", "slices", ...}')
    .addHelpText(
      'after',
      "\nExample:\n  flowprism explain --switch 0x1 --packet 'in_port=1,tcp,nw_src=10.0.0.5,tp_dst=80'",
    )
    .action(explainPacket);
}

async function explainPacket(dir: string, options: { switch: string; packet: string; json?: boolean }) {
  const { explain, formatExplanation, parseDpid, parsePacket } = await import('@flowprism/policy');
  const { loadPolicy } = await import('../load-policy.ts');
  const dpid = parseDpid(options.switch);
  if (!dpid) {
    throw new UsageError(
      `--switch: ${options.switch} is not a datapath id; write 0x1 or 00:00:00:00:00:00:00:01`,
    );
  }
  let packet;
  try {
    packet = parsePacket(options.packet);
  } catch (error) {
    throw new UsageError(`--packet: ${(error as Error).message}`);
  }
  print(options, explain(loadPolicy(dir), dpid, packet), formatExplanation);
}

import { Option } from 'commander';
import type { Command } from 'commander';
import { LOG_LEVELS, STRATEGIES } from '../../engine/switch-settings.ts';
import { addressArgument as address } from '../../admin/client/arguments.ts';
import type { AllFlags } from '../settings.ts';
import { tuneEngine } from '../tune-engine.ts';
import { addFlowVisorOptions } from '../../features/flowvisor/options.ts';
import { addNodeOptions } from '../../features/cluster/commands/index.ts';

export function addServe(program: Command): void {
  const command = program
    .command('serve')
    .description('Run the proxy')
    .option('--slices <dir>', 'the folder of slice files (default: ./slices)')
    .option('--listen <host:port>', 'where switches connect (default: 127.0.0.1:6653)', address)
    .option('--admin <host:port>', 'the admin port (default: 127.0.0.1:9653)', address)
    .option('--state <dir>', 'the state folder (default: ./.flowprism)')
    .addOption(
      new Option('--strategy <name>', 'how slices are laid onto a switch (default: auto)').choices(
        STRATEGIES,
      ),
    )
    .option('--config <file>', 'the config file (default: ./flowprism.yaml, if there is one)')
    .addOption(
      new Option('--log-level <level>', 'the least level that is logged (default: info)').choices(LOG_LEVELS),
    );
  addFlowVisorOptions(command);
  addNodeOptions(command);
  command
    .addHelpText('after', '\nExample:\n  flowprism serve --slices ./slices --listen 127.0.0.1:6653')
    .action(async (flags: AllFlags) => {
      tuneEngine();
      const { serve } = await import('../serve.ts');
      const starting = serve(flags);
      // From the moment that it says "ready", a signal must find its handler.
      process.on('SIGHUP', () => void starting.then((service) => service.refresh(), ignore));
      for (const signal of ['SIGINT', 'SIGTERM']) {
        process.once(signal, () => {
          void starting.then(async (service) => {
            service.proxy.log.info({ signal }, 'stopping; the switches keep forwarding');
            await service.close();
            // Sockets get a moment to send what they hold, and nothing gets longer.
            setTimeout(() => process.exit(), 1500).unref();
          }, ignore);
        });
      }
      await starting;
    });
}

function ignore(): void {}

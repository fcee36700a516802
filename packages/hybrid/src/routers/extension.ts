import { OF13 } from '@flowprism/openflow';
import type { Slice } from '@flowprism/policy';
import type { Extension } from '../extension.ts';
import type { Logger } from '../network.ts';
import type { Channel } from '../switches/channel.ts';
import { Malformed } from './protocol/cursor.ts';
import { isRouterDesc } from './protocol/messages.ts';
import { RouterService } from './service/router-service.ts';
import { fileWishes } from './service/settings.ts';
import type { RouterSettings } from './service/settings.ts';

/** Gives a hybrid slice's routers to its router service. */
export class RoutersExtension implements Extension {
  readonly name = 'routers';
  readonly service = new RouterService();

  constructor(controller: { readonly log: Logger }) {
    this.service.on('event', (event) => {
      if (event.type !== 'router.refused') return;
      controller.log.warn(`a rule for router ${event.router} is not in force: ${event.reason}`);
    });
  }

  configure(slice: Slice): void {
    const settings =
      (slice.document.hybrid as { routers?: RouterSettings } | null | undefined)?.routers ?? {};
    // The policy has refused any file with a fault.
    this.service.intents.replace(
      'file',
      fileWishes(settings, () => {}),
    );
    this.service.validation.configure(settings.source_validation);
  }

  claim(channel: Channel): boolean {
    if (channel.version !== OF13 || !isRouterDesc(channel.description)) return false;
    const connection = this.service.attach(channel.dpid, (message) => channel.send(message));
    channel.on('close', () => connection.close());
    channel.on('message', (message) => {
      try {
        connection.receive(message);
      } catch (error) {
        if (!(error instanceof Malformed)) throw error;
        channel.close(error.message);
      }
    });
    return true;
  }

  close(): void {
    this.service.close();
  }
}

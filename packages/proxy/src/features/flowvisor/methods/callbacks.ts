import { method } from '../method.ts';
import type { Methods } from '../method.ts';

const IDENTITY = { method: 'text', 'event-type': 'text', cookie: 'text', dpid: 'dpid?' } as const;

export const CALLBACK_METHODS: Methods = {
  'register-event-callback': method(
    { changes: true },
    { url: 'text', ...IDENTITY },
    (params, { callbacks, caller }) => {
      callbacks.register({ ...params, type: params['event-type'], dpid: params.dpid ?? 'all', caller });
      return true;
    },
  ),
  'unregister-event-callback': method({ changes: true }, IDENTITY, (params, { callbacks }) => {
    callbacks.unregister({ ...params, type: params['event-type'], dpid: params.dpid ?? 'all' });
    return true;
  }),
};

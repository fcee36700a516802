/** An event as text, for `flowprism watch` and the console. It imports nothing that a browser lacks. */
import type { ApiEvent } from './hub.ts';

const ARROWS: Record<string, string> = {
  'from-guest': 'guest  -> proxy ',
  'to-switch': 'proxy  -> switch',
  'to-guest': 'proxy  -> guest ',
};

export function describeEvent(event: ApiEvent): string {
  const { time: _time, type, slice: _slice, dpid: _dpid, ...rest } = event;
  const { message, reason, connected } = rest;
  const link = `${connected ? 'connected' : 'disconnected'}${reason ? `: ${String(reason)}` : ''}`;
  switch (type) {
    case 'trace':
      return `${ARROWS[String(rest.direction)]}  ${String(message)}`;
    case 'refusal': {
      const at = rest.at as { file: string; line: number } | undefined;
      const line = at ? `, by ${at.file.split('/').at(-1)}:${at.line}` : '';
      return `${String(message)}\nrefused: ${String(reason)} (${String(rest.error)}${line})`;
    }
    case 'switch':
      return link;
    case 'guest':
      return `${String(rest.peer)} ${link}`;
    case 'port':
      return `port ${String(rest.port)} is ${String(rest.state)}`;
    case 'policy':
      return rest.valid
        ? 'reloaded'
        : ['not valid, so the last good one stays', ...(rest.faults as string[])].join('\n');
    case 'dropped':
      return `${String(rest.count)} events were left out, as they came too fast`;
    default:
      return typeof message === 'string' ? message : JSON.stringify(rest);
  }
}

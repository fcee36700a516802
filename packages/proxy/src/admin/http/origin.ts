import type { IncomingMessage } from 'node:http';
import { ApiError } from './api-error.ts';

/** Refuses what a page of another origin makes a browser send. `trusted` are origins of a reverse proxy. */
export function checkOrigin({ headers }: IncomingMessage, trusted: readonly string[]): void {
  const { origin, host, 'sec-fetch-site': site = 'none', 'sec-fetch-mode': mode } = headers;
  const ours =
    origin === undefined
      ? site === 'none' || site === 'same-origin' || mode === 'navigate'
      : trusted.includes(origin) || (URL.canParse(origin) && new URL(origin).host === host?.toLowerCase());
  if (!ours) throw new ApiError(403, 'requests from pages of another origin are refused');
}

export function bearerOf({ headers }: IncomingMessage): string | undefined {
  return /^bearer +(\S+) *$/i.exec(headers.authorization ?? '')?.[1];
}

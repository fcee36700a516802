import { OpenFlowError } from '@flowprism/openflow';
import type { ErrorKind } from '@flowprism/openflow';
import { Unanswered } from './requests.ts';

export type RefusalKind = 'invalid' | 'missing' | 'forbidden' | 'conflict' | 'full' | 'unanswered';

/** A request that the service does not carry out. The message is for the user. */
export class Refused extends Error {
  constructor(
    readonly kind: RefusalKind,
    message: string,
  ) {
    super(message);
  }
}

const MEANINGS: Readonly<Partial<Record<ErrorKind, readonly [RefusalKind, string]>>> = {
  'flowModFailed.eperm': [
    'forbidden',
    "it lies outside the slice's flowspace: a route needs every packet to its prefix, an ACL at least one packet of its match",
  ],
  'badAction.eperm': ['forbidden', "that DSCP would move packets out of the slice's flowspace"],
  'flowModFailed.tableFull': ['full', "the slice's limit of flows on this router is reached"],
  'flowModFailed.overlap': [
    'conflict',
    'the router has its own route of that prefix and metric: choose another distance',
  ],
  'badAction.badOutPort': ['invalid', 'a next hop is not a neighbour on a live interface of the router'],
  'flowModFailed.unknown': ['unanswered', "the router failed to install it: see its agent's log"],
};

/** An OpenFlow error carries no text, so its meaning for routers is put back here. */
export function refusalOf(error: unknown): Refused {
  if (error instanceof Refused) return error;
  if (error instanceof Unanswered) return new Refused('unanswered', error.message);
  if (!(error instanceof OpenFlowError)) throw error;
  return new Refused(...(MEANINGS[error.kind] ?? ['invalid', `the router refused it: ${error.message}`]));
}

import { OpenFlowError } from '@flowprism/openflow';
import type { ErrorKind } from '@flowprism/openflow';
import { Unanswered } from './requests.ts';

const ANSWER_TIMEOUT_MS = 30_000;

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

/** For a caller that cannot wait for ever. The work goes on, since the router may yet do what it was asked. */
export async function inTime<Result>(work: Promise<Result>): Promise<Result> {
  let timer: NodeJS.Timeout | undefined;
  const message = `the router gave no answer in ${ANSWER_TIMEOUT_MS / 1000} s, and may still act on it; flowprism routes rules shows what is in force`;
  const late = new Promise<never>((_, reject) => {
    timer = setTimeout(() => reject(new Refused('unanswered', message)), ANSWER_TIMEOUT_MS).unref();
  });
  return Promise.race([work, late]).finally(() => clearTimeout(timer));
}

import { parseMatch } from '@flowprism/policy';
import type { Section } from '@flowprism/policy';

/** `opt_in` in a slice file: the slice takes the traffic of users who ask for it. */
export interface OptInSettings {
  readonly description?: string;
  readonly match?: Readonly<Record<string, unknown>>;
}

export const OPT_IN_SECTION: Section = {
  key: 'opt_in',
  schema: {
    description: 'Users may opt their own addresses in to this slice.',
    type: 'object',
    additionalProperties: false,
    properties: {
      description: { description: 'Tells users what the slice does.', type: 'string', maxLength: 1000 },
      match: {
        description: "The part of a user's traffic that the slice gets. Default: all of it.",
        type: 'object',
        examples: [{ tcp_port: 80 }],
      },
    },
    examples: [{ match: { tcp_port: 80 } }],
  },
  check(value, { fault }) {
    const { match } = value as OptInSettings;
    if (!match) return;
    const taken = Object.keys(match).find((key) => /^(?:ip|mac)$/i.test(key));
    if (taken) return fault(['match', taken], `each user's address fills in ${taken}; remove it here`);
    try {
      parseMatch(match);
    } catch (error) {
      fault(['match'], (error as Error).message.replaceAll('\n', '; '));
    }
  },
};

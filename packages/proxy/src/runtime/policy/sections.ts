import { HYBRID_SECTION } from '@flowprism/hybrid';
import type { Section } from '@flowprism/policy';
import { OPT_IN_SECTION } from './opt-in-section.ts';

/** The top-level keys of a slice file that other packages own. Every command passes these to the policy. */
export const SECTIONS: readonly Section[] = [HYBRID_SECTION, OPT_IN_SECTION];

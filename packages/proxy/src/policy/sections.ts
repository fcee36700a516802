import { HYBRID_SECTION } from '@flowprism/hybrid';
import type { Section } from '@flowprism/policy';

/** The top-level keys of a slice file that other packages own. Every command passes these to the policy. */
export const SECTIONS: readonly Section[] = [HYBRID_SECTION];

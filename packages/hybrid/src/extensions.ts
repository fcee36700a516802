import type { ExtensionFactory } from './extension.ts';

/** The extensions that every hybrid slice has. */
export const EXTENSIONS: readonly ExtensionFactory[] = [];

import type { ExtensionFactory } from './extension.ts';
import { RoutersExtension } from './routers/extension.ts';

/** The extensions that every hybrid slice has. */
export const EXTENSIONS: readonly ExtensionFactory[] = [(controller) => new RoutersExtension(controller)];

import type { ExtensionFactory } from './extension.ts';
import { Qos } from './qos/qos.ts';
import { RoutersExtension } from './routers/extension.ts';

/** The extensions that every hybrid slice has. */
export const EXTENSIONS: readonly ExtensionFactory[] = [
  (controller) => new RoutersExtension(controller),
  (controller) => new Qos(controller),
];

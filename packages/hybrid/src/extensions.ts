import type { Extension } from './extension.ts';
import { Qos } from './qos/qos.ts';
import type { QosHost } from './qos/qos.ts';
import { RoutersExtension } from './routers/extension.ts';

/** The extensions that every hybrid slice has. */
export const EXTENSIONS: readonly ((controller: QosHost) => Extension)[] = [
  (controller) => new RoutersExtension(controller),
  (controller) => new Qos(controller),
];

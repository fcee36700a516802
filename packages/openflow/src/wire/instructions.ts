/** The end of a flow-mod by itself, for code that reads and writes the rest in place. In 1.0 it is a list of actions. */
import type { Instructions } from '../model/actions.ts';
import { OF10 } from '../model/constants.ts';
import type { Version } from '../model/constants.ts';
import { Reader } from './bytes/reader.ts';
import { Writer } from './bytes/writer.ts';
import { instructions10 } from './fields/actions10.ts';
import { instructions13 } from './fields/instructions13.ts';

const writer = new Writer();
const layoutOf = (version: Version) => (version === OF10 ? instructions10 : instructions13);

/** `view` is of the same memory as `bytes`. Throws as `decode` does. */
export function readInstructions(
  version: Version,
  view: DataView,
  bytes: Buffer,
  start: number,
  end: number,
): Instructions {
  return layoutOf(version).read(new Reader(bytes, view, start, end, 'badRequest.badLen'));
}

/** The result is the first `length` bytes of `view`, until the next call. Throws as `encode` does. */
export function stageInstructions(
  version: Version,
  instructions: Instructions,
): { view: DataView; length: number } {
  layoutOf(version).write(writer.reset(), instructions);
  return { view: writer.view, length: writer.at };
}

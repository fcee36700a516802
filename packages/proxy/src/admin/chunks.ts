/** Long text on its way to a socket or a file. */
import { Readable } from 'node:stream';
import type { Work } from '../engine/work.ts';
import { inApiTurns, runningMeter } from './turns.ts';

const CHUNK_CHARACTERS = 64 * 1024;

/** Makes the pieces in turns, and no faster than the chunks are taken. */
export async function* chunksOf(pieces: Iterator<string>, meter = runningMeter()): AsyncGenerator<Buffer> {
  for (;;) {
    const text = await inApiTurns(take(pieces, CHUNK_CHARACTERS), meter);
    if (text === '') return;
    yield Buffer.from(text);
  }
}

export function streamOf(pieces: Iterator<string>): Readable {
  return Readable.from(chunksOf(pieces), { objectMode: false });
}

/** The next pieces, until they have so many characters or more. */
export function* take(pieces: Iterator<string>, characters: number): Work<string> {
  let text = '';
  while (text.length < characters) {
    const piece = pieces.next();
    if (piece.done) break;
    text += piece.value;
    yield;
  }
  return text;
}

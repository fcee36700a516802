/** Seeded damage to messages and frames. */

export const FUZZ_RUNS = Number(process.env.FLOWPRISM_FUZZ_RUNS ?? 0) || undefined;

/** Returns a function that draws a whole number below its argument (xorshift). */
export function seeded(seed: number) {
  let state = Math.imul(seed + 1, 0x9e3779b1) || 1;
  return (limit: number) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
}

const EDGES = [0, 1, 2, 3, 4, 7, 8, 16, 0x7f, 0x80, 0xfe, 0xff];

/** One to three changes to one of the samples: a bit, a byte, a cut, a doubled run or another sample's tail. */
export function mutate(samples: Buffer[], below: (limit: number) => number): Buffer {
  let bytes = Buffer.from(samples[below(samples.length)]);
  for (let changes = 1 + below(3); changes > 0 && bytes.length > 0; changes--) {
    const at = below(bytes.length);
    const kind = below(12);
    if (kind < 3) bytes[at] ^= 1 << below(8);
    else if (kind < 6) bytes[at] = EDGES[below(EDGES.length)];
    else if (kind < 8) bytes[at] = below(256);
    else if (kind === 8) bytes[at] += 8 * (below(5) - 2);
    else if (kind === 9) bytes = bytes.subarray(0, below(2) ? at : at & ~7);
    else if (kind === 10)
      bytes = Buffer.concat([bytes.subarray(0, at), bytes.subarray(Math.max(0, at - 8 * below(4)))]);
    else
      bytes = Buffer.concat([
        bytes.subarray(0, at & ~7),
        samples[below(samples.length)].subarray(8 * below(8)),
      ]);
  }
  return bytes;
}

/** A mutant whose header still frames it. */
export function mutateMessage(samples: Buffer[], below: (limit: number) => number): Buffer {
  const mutant = mutate(samples, below);
  const bytes = Buffer.concat([mutant], Math.min(0xffff, Math.max(8, mutant.length)));
  bytes.writeUInt16BE(bytes.length, 2);
  return bytes;
}

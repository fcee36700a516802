/** A request that names no path, one that is not the caller's to change, or one that cannot be had. */
export class PathError extends Error {
  constructor(
    readonly code: 'unknown' | 'conflict' | 'refused',
    message: string,
  ) {
    super(message);
  }
}

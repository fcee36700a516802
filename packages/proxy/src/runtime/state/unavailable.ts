/** A change cannot be stored now, and may be tried again later. */
export class Unavailable extends Error {
  /** What the admin API answers. */
  readonly statusCode = 503;
}

/** A change cannot be stored now, and may be tried again later. */
export class Unavailable extends Error {}

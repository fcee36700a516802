/** A value that a user wrote is wrong. The message gives cause and remedy; the caller knows the place. */
export class BadValue extends Error {}

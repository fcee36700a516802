/** The command line is wrong: exit 2. Any other error that a command throws prints its message and exits 1. */
export class UsageError extends Error {}

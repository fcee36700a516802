/** An error as `type.code`, named as in OpenFlow 1.3. */
export type ErrorKind = `${string}.${string}`;

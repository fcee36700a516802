/** What passes between the main thread and the policy thread. */
import { FaultError } from '@flowprism/policy';
import type { Millis } from '../../engine/time.ts';
import type { ErrorClass, Job } from './jobs.ts';

export interface Request {
  readonly job: string;
  readonly input: unknown;
}

export interface Reply {
  readonly output?: unknown;
  readonly thrown?: Thrown;
  readonly took: Millis;
}

/** A copy of an error has neither its class nor its fields. */
interface Thrown {
  readonly error: unknown;
  readonly kind: number;
  readonly fields?: object;
}

const classesOf = ({ errors = [] }: Job<never, unknown>): ErrorClass[] => [FaultError, ...errors];

export function thrownOf(job: Job<never, unknown>, error: unknown): Thrown {
  const kind = classesOf(job).findIndex((each) => error instanceof each);
  return kind < 0 ? { error, kind } : { error, kind, fields: { ...(error as object) } };
}

export function errorOf(job: Job<never, unknown>, { error, kind, fields }: Thrown): Error {
  if (kind >= 0)
    Object.assign(Object.setPrototypeOf(error, classesOf(job)[kind]!.prototype as object) as Error, fields);
  return error as Error;
}

/** The arguments of `postMessage`. Buffers are moved, not copied, if they are `given` and have their memory to themselves. */
export function outgoing<Message>(
  message: Message,
  given: (bytes: Uint8Array) => boolean,
): [Message, ArrayBuffer[]] {
  const moved = new Set<ArrayBuffer>();
  const sent = withBytes(message, (bytes) => {
    const own = given(bytes) && bytes.byteLength === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes);
    moved.add(own.buffer as ArrayBuffer);
    return own;
  });
  return [sent, [...moved]];
}

/** A Buffer arrives as a plain Uint8Array. */
export function incoming<Message>(message: Message): Message {
  return withBytes(message, ({ buffer, byteOffset, byteLength }) =>
    Buffer.from(buffer, byteOffset, byteLength),
  );
}

function withBytes<Value>(value: Value, replace: (bytes: Uint8Array) => Uint8Array): Value {
  const visit = (item: unknown): unknown => {
    if (item instanceof Uint8Array) return replace(item);
    if (item instanceof Map) return new Map(Array.from(item, ([key, each]) => [key, visit(each)]));
    if (Array.isArray(item)) return item.map(visit);
    if (typeof item !== 'object' || item === null || item instanceof Error) return item;
    return Object.fromEntries(Object.entries(item).map(([key, each]) => [key, visit(each)]));
  };
  return visit(value) as Value;
}

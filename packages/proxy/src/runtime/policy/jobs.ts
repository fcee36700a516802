/** What the policy thread can be asked to do. A job is one function, known to both threads by its name. */
import { compilePolicy } from '@flowprism/policy';
import type { Policy, SourceFile } from '@flowprism/policy';
import { SECTIONS } from './sections.ts';

/** Throws a FaultError. It builds on the last policy that it made. */
export type Compile = (files: readonly SourceFile[]) => Policy;

export type ErrorClass = abstract new (...args: never[]) => Error;

/** Input and output are plain data, with Maps and Buffers. Whatever is long should be a Buffer: those are moved. */
export interface Job<Input, Output> {
  readonly name: string;
  run(input: Input, compile: Compile): Output;
  /** Besides FaultError, the errors that reach the caller with their class and their fields. */
  readonly errors?: readonly ErrorClass[];
}

export function newCompiler(): Compile {
  let previous: Policy | undefined;
  return (files) => (previous = compilePolicy(files, { previous, sections: SECTIONS }));
}

import assert from 'node:assert/strict';
import { FaultError, compilePolicy } from '../../src/index.ts';

/** Files from their names, less `.yaml`, and their texts or bytes. */
export function sources(texts) {
  return Object.entries(texts).map(([name, text]) => ({ file: `${name}.yaml`, bytes: Buffer.from(text) }));
}

export function compile(texts, options?) {
  return compilePolicy(sources(texts), options);
}

/** The lines that `check` would print. */
export function faultsOf(texts, options?) {
  try {
    compile(texts, options);
  } catch (error) {
    if (error instanceof FaultError) return error.message.split('\n');
    throw error;
  }
  assert.fail(`no fault in ${JSON.stringify(texts).slice(0, 300)}`);
}

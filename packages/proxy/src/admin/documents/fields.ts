import { FaultError } from '@flowprism/policy';
import type { Fault } from '@flowprism/policy';
import { isMap, isNode, isScalar, isSeq, parseDocument } from 'yaml';

/** Whoever sent JSON has no lines to look at, so each fault in one of these drafts also names its field. */
export function withFields(error: FaultError, drafts: ReadonlyMap<string, string>): FaultError {
  const parsed = new Map(
    [...drafts].map(([file, text]) => [
      file,
      { root: parseDocument(text).contents, starts: lineStarts(text) },
    ]),
  );
  const named = (fault: Fault) => {
    const draft = parsed.get(fault.file);
    const field =
      draft && pathAt(draft.root, (draft.starts[fault.line - 1] ?? 0) + fault.column - 1).join('.');
    return field ? { ...fault, field } : fault;
  };
  return new FaultError(error.faults.map(named));
}

function lineStarts(text: string): number[] {
  return [0, ...Array.from(text.matchAll(/\n/g), ({ index }) => index + 1)];
}

function pathAt(node: unknown, offset: number): string[] {
  const holds = (each: unknown) => isNode(each) && each.range![0] <= offset && offset < each.range![1];
  if (isSeq(node)) {
    const index = node.items.findIndex(holds);
    return index < 0 ? [] : [String(index), ...pathAt(node.items[index], offset)];
  }
  const pair = isMap(node) ? node.items.find(({ key, value }) => holds(key) || holds(value)) : undefined;
  return pair && isScalar(pair.key) ? [String(pair.key.value), ...pathAt(pair.value, offset)] : [];
}

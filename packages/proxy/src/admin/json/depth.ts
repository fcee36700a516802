import { badField } from '../http/api-error.ts';

const MAX_DEPTH = 32;

export function checkDepth(part: 'body' | 'query', value: unknown): void {
  if (tooDeep(value, MAX_DEPTH)) badField(part, `nested more than ${MAX_DEPTH} levels deep`);
}

function tooDeep(value: unknown, room: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return room === 0 || Object.values(value).some((item) => tooDeep(item, room - 1));
}

import { FaultError, formatFault } from '@flowprism/policy';
import type { Fault } from '@flowprism/policy';
import { ApiError } from './api-error.ts';

export const BODY_LIMIT = 4 * 1024 * 1024;

/** What a client is told of an error; undefined for a fault of the proxy's own. */
export function asApiError(error: unknown): ApiError | undefined {
  if (error instanceof ApiError) return error;
  if (error instanceof FaultError) {
    const faults: readonly (Fault & { field?: string })[] = error.faults;
    const lines = faults.map(({ field, ...fault }) =>
      formatFault(field ? { ...fault, message: `${field}: ${fault.message}` } : fault),
    );
    return new ApiError(422, lines.join('\n'), { field: faults.find(({ field }) => field)?.field, faults });
  }
  const { statusCode = 500, message } = error as { statusCode?: number; message: string };
  if (statusCode === 415) return wrongType();
  return statusCode < 500 || statusCode === 503 ? new ApiError(statusCode, message) : undefined;
}

export function wrongType(): ApiError {
  return new ApiError(415, 'send the body as application/json, or a slice as application/yaml');
}

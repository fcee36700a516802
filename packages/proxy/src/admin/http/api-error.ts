/** A refusal with its HTTP status. The body of the answer is `{ "error": message, ...details }`. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly details: Readonly<Record<string, unknown>> = {},
  ) {
    super(message);
  }
}

/** A 400 that names the field. */
export function badField(field: string, problem: string): never {
  throw new ApiError(400, `${field}: ${problem}`, { field });
}

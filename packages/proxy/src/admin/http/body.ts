/** The one place that reads a request's body. It needs the caller, so a stranger's is never read. */
import type { IncomingMessage } from 'node:http';
import { decodeText } from '@flowprism/policy';
import type { Caller } from '../access/token-store.ts';
import { ApiError } from './api-error.ts';
import { BODY_LIMIT } from './errors.ts';

const SMALL_BODY = 64 * 1024;
/** Some clients send `{}` with every request. */
const NO_BODY = 1024;

/**
 * Throws a 413 as soon as the declared length, or the bytes so far, pass the caller's limit. The rest is
 * discarded as it comes, so that the client gets to see the refusal. The body may be a saved file, with a
 * byte-order mark or in UTF-16.
 */
export async function readBody(request: IncomingMessage, caller: Caller, expected = true): Promise<string> {
  const [limit, refusal] = limitOf(caller, expected);
  if (Number(request.headers['content-length']) > limit) throw new ApiError(413, refusal);
  const bytes = await new Promise<Buffer>((resolve, reject) => {
    const chunks: Buffer[] = [];
    let length = 0;
    const keep = (chunk: Buffer) => {
      if ((length += chunk.length) <= limit) return void chunks.push(chunk);
      chunks.length = 0;
      request.off('data', keep);
      reject(new ApiError(413, refusal));
    };
    const brokeOff = () => reject(new ApiError(400, 'the request broke off'));
    if (request.destroyed) return brokeOff();
    request.on('data', keep).on('error', brokeOff);
    request.once('end', () => resolve(Buffer.concat(chunks)));
  });
  return decodeText({ file: 'body', bytes });
}

function limitOf({ role }: Caller, expected: boolean): [bytes: number, refusal: string] {
  if (!expected) return [NO_BODY, 'this route takes no body'];
  if (role !== 'admin') return [SMALL_BODY, `only an admin may send more than ${SMALL_BODY >> 10} KiB`];
  return [BODY_LIMIT, `the body is larger than the limit of ${BODY_LIMIT >> 20} MiB`];
}

// Reads the body of a build tool's request, or drops it.
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http';
import type { Context } from 'koa';
import type { Upload } from '../../artifacts/types.js';
import { noteGarbage } from '../../base/garbage.js';
import type { Permit } from '../../base/limiter.js';
import { ignore } from '../../base/runtime.js';
import type { Admission } from '../../net/admission.js';
import { drainBody, readBody, tooSlow } from '../../net/http/body.js';
import { inflated, isGzipped } from '../../net/http/content.js';
import { badRequest, HttpError } from '../../net/http/errors.js';
import { parseJson } from '../../net/http/json.js';
import { PACE_BYTES, PACE_MS } from '../../net/timeouts.js';
import { type Pace, STALL_MS_MAX } from './pace.js';

const DROPPED_BYTES_MAX = 1024 * 1024 * 1024;
/** The bytes, their text, and that parsed. */
const JSON_COPIES = 5;

export async function receiveJson(context: Context, admission: Admission, bytesMax: number): Promise<unknown> {
  let permit: Permit | undefined;
  try {
    return parseJson(
      await readBody(context.req, bytesMax, async (bytes) => {
        permit = await admission.largeBodies.take(JSON_COPIES * bytes, context.state.identity?.tenant);
        return permit;
      }),
    );
  } finally {
    permit?.release();
  }
}

export type Content = Pick<Upload<unknown>, 'body' | 'size'>;
/** Gives what is to be stored of a body. Throws an `HttpError` for a Content-Encoding that it does not take. */
export type Decoder = (headers: IncomingHttpHeaders, sent: Content) => Content;

export const decodeContent: Decoder = (headers, sent) =>
  isGzipped(headers) ? { body: inflated(sent.body), size: undefined } : sent;

/** The request's body, still in its socket. */
export function contentOf(request: IncomingMessage, pace: Pace, decode: Decoder = decodeContent): Content {
  const length = request.headers['content-length'];
  return decode(request.headers, {
    body: bodyOf(request, pace),
    size: length === undefined ? undefined : Number(length),
  });
}

/** Frees the inflater of a body that was not read to its end. The rest stays in the socket. */
export function closeContent({ body }: Content): void {
  body[Symbol.asyncIterator]().return?.().catch(ignore);
}

/** Build tools read no reply until they have sent all, so the rest of a body that is not wanted is dropped first. */
export async function dropBody(context: Context, bytesMax = DROPPED_BYTES_MAX): Promise<void> {
  if (!(await drainBody(context.req, bytesMax))) context.set('Connection', 'close');
}

export const cutShort = (): HttpError => badRequest('the connection closed before the upload ended');

/** Unlike the stream's own iterator it leaves no listener behind, so what is not read can still be drained. */
export async function* bodyOf(request: IncomingMessage, pace?: Pace): AsyncGenerator<Uint8Array> {
  for (;;) {
    const chunk: Buffer | null = request.read();
    if (chunk !== null) {
      noteGarbage(chunk.length);
      pace?.moved(chunk.length);
      yield chunk;
    } else if (request.complete && request.readableLength === 0) return;
    else if (request.destroyed) throw cutShort();
    else await moreOf(request, pace);
  }
}

function moreOf(request: IncomingMessage, pace: Pace | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const stopWaiting = (): void => {
      clearTimeout(timer);
      pace?.moved(0);
      request.off('readable', wake).off('close', wake);
    };
    const wake = (): void => {
      stopWaiting();
      resolve();
    };
    const timer = setTimeout(() => {
      stopWaiting();
      reject(new HttpError(408, 'BAD_REQUEST', `no byte of the upload came for ${STALL_MS_MAX / 1000} s`));
    }, STALL_MS_MAX);
    pace?.awaitClient(() => {
      stopWaiting();
      reject(tooSlow(PACE_BYTES, PACE_MS));
    });
    request.on('readable', wake).on('close', wake);
  });
}

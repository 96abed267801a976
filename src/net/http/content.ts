// What Content-Range and Content-Encoding say of a request's body.
import type { IncomingHttpHeaders } from 'node:http';
import { createGunzip } from 'node:zlib';
import { noteGarbage } from '../../base/garbage.js';
import { HttpError } from './errors.js';

const WHOLE_RANGE = /^bytes 0-(\d+)\/(\d+)$/i;
/** Empty blocks inflate to nothing, so a limit on what comes out would never end a stream of them. */
const OVERHEAD_BYTES_MAX = 1024 * 1024;

/** The body is not the content that its route takes. No build tool sends such a request by itself. */
export class ContentError extends HttpError {
  constructor(status: number, message: string) {
    super(status, 'BAD_REQUEST', message);
  }
}

export const notGzip = (): ContentError => new ContentError(400, 'the body is not valid gzip');

/** Throws if Content-Range makes the body a fragment, which would be taken for the whole. */
export function checkWhole(headers: IncomingHttpHeaders): void {
  const range = headers['content-range'];
  if (range === undefined) return;
  const [, last, size] = WHOLE_RANGE.exec(range) ?? [];
  if (Number(last) + 1 === Number(size) && size === headers['content-length']) return;
  throw new ContentError(400, 'a body cannot be sent in parts: send all of it, without Content-Range');
}

/** The body's codings in lower case, joined by commas. Empty if it is plain. */
export function codingOf(headers: IncomingHttpHeaders): string {
  const codings = headers['content-encoding']?.toLowerCase().split(',') ?? [];
  return codings
    .map((coding) => coding.trim().replace(/^x-gzip$/, 'gzip'))
    .filter((coding) => coding !== '' && coding !== 'identity')
    .join();
}

/** Throws for any other coding. */
export function isGzipped(headers: IncomingHttpHeaders): boolean {
  const coding = codingOf(headers);
  if (coding === '' || coding === 'gzip') return coding === 'gzip';
  throw new ContentError(415, 'Content-Encoding must be gzip or identity');
}

/** Inflates only as fast as it is read, and never reads ahead. The caller limits the size. */
export async function* inflated(body: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const gunzip = createGunzip();
  let wake = (): void => {};
  let sentBytes = 0;
  let plainBytes = 0;
  for (const event of ['readable', 'end', 'error']) gunzip.on(event, () => wake());

  async function* outputUntil(isDone: () => boolean): AsyncGenerator<Uint8Array> {
    for (;;) {
      if (gunzip.errored) throw notGzip();
      const chunk: Buffer | null = gunzip.read();
      if (chunk !== null) {
        plainBytes += chunk.length;
        noteGarbage(chunk.length);
        yield chunk;
      } else if (isDone() || gunzip.readableEnded) return;
      else {
        await new Promise<void>((resolve) => {
          wake = resolve;
        });
      }
    }
  }

  try {
    for await (const chunk of body) {
      sentBytes += chunk.length;
      let isTaken = false;
      // Zeros may pad the end.
      if (gunzip.readableEnded) {
        if (chunk.some((byte) => byte !== 0)) throw notGzip();
      } else {
        gunzip.write(chunk, () => {
          isTaken = true;
          wake();
        });
        yield* outputUntil(() => isTaken);
      }
      if (sentBytes > 2 * plainBytes + OVERHEAD_BYTES_MAX) {
        throw new ContentError(400, 'the gzip is far longer than what it holds');
      }
    }
    if (sentBytes === 0 || gunzip.readableEnded) return;
    gunzip.end();
    yield* outputUntil(() => false);
  } finally {
    gunzip.destroy();
  }
}

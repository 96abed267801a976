import type { IncomingMessage } from 'node:http';
import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';
import { noteGarbage } from '../../base/garbage.js';
import type { Permit } from '../../base/limiter.js';
import { SMALL_BYTES_MAX } from '../admission.js';
import { PACE_BYTES, PACE_MS } from '../timeouts.js';
import { isGzipped, notGzip } from './content.js';
import { badRequest, HttpError } from './errors.js';

const DRAIN_BYTES_MAX = 64 * 1024 * 1024;
const DRAIN_MS_MAX = 10_000;
const DRAIN_SILENCE_MS_MAX = 2_000;

const inflate = promisify(gunzip);

function bodyTooLarge(bytesMax: number): HttpError {
  return new HttpError(413, 'BAD_REQUEST', `the body is larger than the limit of ${bytesMax} bytes`);
}

/**
 * The whole body, inflated if it came as gzip. `bytesMax` holds both before and after inflating.
 * `takePermit` is called at most once, before a large body is held. The caller releases it, whatever the outcome.
 */
export async function readBody(
  request: IncomingMessage,
  bytesMax: number,
  takePermit: (bytes: number) => Promise<Permit>,
): Promise<Buffer> {
  const isPlain = !isGzipped(request.headers);
  const declaredBytes = Number(request.headers['content-length']);
  if (declaredBytes > bytesMax) throw bodyTooLarge(bytesMax);
  let permit: Permit | undefined;
  const admit = async (): Promise<Permit> => {
    permit ??= await takePermit((isPlain && declaredBytes) || bytesMax);
    return permit;
  };
  const sent = await collect(request, declaredBytes, bytesMax, admit);
  permit?.resume();
  if (isPlain || sent.length === 0) return sent;
  await admit();
  try {
    const body = await inflate(sent, { maxOutputLength: bytesMax });
    noteGarbage(2 * body.length);
    return body;
  } catch (error) {
    throw error instanceof RangeError ? bodyTooLarge(bytesMax) : notGzip();
  }
}

/** `declaredBytes` is NaN for a body of unknown length. */
function collect(
  request: IncomingMessage,
  declaredBytes: number,
  bytesMax: number,
  admit: () => Promise<Permit>,
): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    // One buffer, because a list of chunks would cost far more than the limit if each held one byte.
    let buffer: Buffer = Buffer.alloc(0);
    let bytes = 0;
    let permit: Permit | undefined;
    /** A body settles only once it has its permit, so that the caller can release that. */
    let admitted: Promise<void> | undefined;
    let isOver = false;
    let paceAtBytes = 0;

    const finish = (error?: unknown): void => {
      if (isOver) return;
      isOver = true;
      request.off('data', onData).off('close', onClose).off('end', finish);
      if (error) request.pause();
      const settle = (): void => (error ? reject(error) : resolve(buffer.subarray(0, bytes)));
      if (admitted) void admitted.then(settle);
      else settle();
    };
    const onClose = (): void => finish(badRequest('the connection closed before the body ended'));
    const onSlow = (): void => finish(tooSlow(PACE_BYTES, PACE_MS));
    const keepPace = (): void => {
      paceAtBytes = bytes + PACE_BYTES;
      permit?.awaitClient(PACE_MS, onSlow);
    };
    const awaitPermit = (): void => {
      request.pause();
      admitted = admit().then((given) => {
        permit = given;
        if (isOver) return;
        keepPace();
        request.resume();
      }, finish);
    };
    const onData = (chunk: Buffer): void => {
      const total = bytes + chunk.length;
      if (total > bytesMax) {
        finish(bodyTooLarge(bytesMax));
        return;
      }
      if (bytes === 0) buffer = chunk;
      else {
        if (total > buffer.length) {
          const larger = Buffer.allocUnsafe(Math.max(total, declaredBytes || Math.min(total * 2, bytesMax)));
          buffer.copy(larger, 0, 0, bytes);
          buffer = larger;
        }
        chunk.copy(buffer, bytes);
      }
      bytes = total;
      noteGarbage(2 * chunk.length);
      if (admitted === undefined && total > SMALL_BYTES_MAX) awaitPermit();
      else if (bytes >= paceAtBytes) keepPace();
    };

    if (request.destroyed) return onClose();
    if (declaredBytes > SMALL_BYTES_MAX) awaitPermit();
    request.on('data', onData).on('close', onClose).on('end', finish);
  });
}

export function tooSlow(paceBytes: number, paceMs: number): HttpError {
  const pace = `${paceBytes} bytes in ${paceMs / 1000} s`;
  return new HttpError(408, 'BAD_REQUEST', `less than ${pace} came while other transfers waited for memory`);
}

/**
 * Throws away the rest of a refused body, since many clients read no reply until they have sent it all.
 * False if it was too long or too slow: the connection must then close after the reply.
 */
export function drainBody(request: IncomingMessage, bytesMax: number = DRAIN_BYTES_MAX): Promise<boolean> {
  if (request.complete || request.destroyed) {
    request.resume();
    return Promise.resolve(request.complete);
  }
  return new Promise((resolve) => {
    let bytes = 0;
    const finish = (): void => {
      clearTimeout(deadline);
      clearTimeout(silence);
      request.off('data', onData).off('end', finish).off('close', finish);
      if (!request.complete) request.pause();
      resolve(request.complete);
    };
    const onData = (chunk: Buffer): void => {
      silence.refresh();
      noteGarbage(chunk.length);
      bytes += chunk.length;
      if (bytes > bytesMax) finish();
    };
    const deadline = setTimeout(finish, DRAIN_MS_MAX);
    const silence = setTimeout(finish, DRAIN_SILENCE_MS_MAX);
    request.on('data', onData).on('end', finish).on('close', finish).resume();
  });
}

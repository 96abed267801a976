import type { IncomingMessage } from 'node:http';
import { promisify } from 'node:util';
import { gunzip } from 'node:zlib';
import { badRequest, HttpError } from './errors.js';

const DRAIN_BYTES_MAX = 64 * 1024 * 1024;
const DRAIN_MS_MAX = 10_000;
const DRAIN_SILENCE_MS_MAX = 2_000;

const inflate = promisify(gunzip);
const utf8 = new TextDecoder('utf-8', { fatal: true });

export function bodyTooLarge(bytesMax: number): HttpError {
  return new HttpError(413, 'BAD_REQUEST', `the body is larger than the limit of ${bytesMax} bytes`);
}

/** The whole body, inflated if it came as gzip. `bytesMax` holds both before and after inflating. */
export async function readBody(request: IncomingMessage, bytesMax: number): Promise<Buffer> {
  const encoding = request.headers['content-encoding']?.toLowerCase() || 'identity';
  if (encoding !== 'identity' && encoding !== 'gzip' && encoding !== 'x-gzip') {
    throw new HttpError(415, 'BAD_REQUEST', 'Content-Encoding must be gzip or identity');
  }
  if (Number(request.headers['content-length']) > bytesMax) throw bodyTooLarge(bytesMax);
  const sent = await collect(request, bytesMax);
  if (encoding === 'identity' || sent.length === 0) return sent;
  try {
    return await inflate(sent, { maxOutputLength: bytesMax });
  } catch (error) {
    throw error instanceof RangeError ? bodyTooLarge(bytesMax) : badRequest('the body is not valid gzip');
  }
}

/** Bytes that are not UTF-8 are refused, because repairing them would change a key or a value unseen. */
export function parseJson(body: Uint8Array): unknown {
  try {
    return JSON.parse(utf8.decode(body));
  } catch {
    throw badRequest('the body is not valid JSON in UTF-8');
  }
}

function collect(request: IncomingMessage, bytesMax: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    // One growing buffer, because a list of chunks would cost far more than the limit if each held one byte.
    let buffer: Buffer = Buffer.alloc(0);
    let bytes = 0;
    const onData = (chunk: Buffer): void => {
      const total = bytes + chunk.length;
      if (total > bytesMax) {
        request.pause().off('data', onData);
        reject(bodyTooLarge(bytesMax));
        return;
      }
      if (bytes === 0) buffer = chunk;
      else {
        if (total > buffer.length) buffer = Buffer.concat([buffer], Math.min(total * 2, bytesMax));
        chunk.copy(buffer, bytes);
      }
      bytes = total;
    };
    const onClose = (): void => reject(badRequest('the connection closed before the body ended'));
    if (request.destroyed) return onClose();
    request.on('data', onData).once('close', onClose);
    request.once('end', () => {
      request.off('close', onClose);
      resolve(buffer.subarray(0, bytes));
    });
  });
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
      bytes += chunk.length;
      if (bytes > bytesMax) finish();
    };
    const deadline = setTimeout(finish, DRAIN_MS_MAX);
    const silence = setTimeout(finish, DRAIN_SILENCE_MS_MAX);
    request.on('data', onData).on('end', finish).on('close', finish).resume();
  });
}

import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Context } from 'koa';
import {
  type ArtifactInfo,
  type ArtifactName,
  type Artifacts,
  type OpenArtifact,
  TooLargeError,
} from '../cache/artifact-types.js';
import { drainBody, parseJson, readBody, tooSlow } from '../http/body.js';
import { badRequest, HttpError } from '../http/errors.js';
import { type Turn, Turns } from '../http/turns.js';
import { noteGarbage } from '../store/garbage.js';
import { PACE_BYTES, PACE_MS, Pace } from './pace.js';

/** A transfer holds memory, so a client that moves nothing for this long is cut off. Build tools give up at 60 s. */
const STALL_MS_MAX = 65_000;
/** Up to here, copying an artifact costs less than waiting for the socket to be done with the store's memory. */
const COPY_BYTES_MAX = 64 * 1024;
const OVERSIZE_DRAIN_BYTES_MAX = 1024 * 1024 * 1024;

/** Build tools' JSON requests are short as a rule, so the few long ones share a small, fixed allowance. */
const jsonBodies = new Turns(4 * 1024 * 1024);

export async function receiveJson(context: Context, bytesMax: number): Promise<unknown> {
  let turn: Turn | undefined;
  try {
    return parseJson(
      await readBody(context.req, bytesMax, async (bytes) => {
        turn = await jsonBodies.take(bytes);
        return turn;
      }),
    );
  } finally {
    turn?.end();
  }
}

/** Streams the request's body into the cluster. `meta` is asked for after the last byte. */
export async function receiveArtifact<Meta>(
  context: Context,
  artifacts: Artifacts,
  name: ArtifactName,
  meta: () => Meta,
): Promise<ArtifactInfo<Meta>> {
  const { req: request, res: response } = context;
  const length = request.headers['content-length'];
  const size = length === undefined ? undefined : Number(length);
  const leaving = new AbortController();
  const onClose = (): void => leaving.abort(cutShort());
  response.once('close', onClose);
  const pace = new Pace('upload');
  try {
    return await artifacts
      .put(name, { body: bodyOf(request, pace), size, meta, signal: leaving.signal })
      .finally(() => pace.end());
  } catch (error) {
    if (!(error instanceof TooLargeError)) throw error;
    // Such a body is longer than most that are refused, and its sender reads no reply until it has sent it all.
    if (!(await drainBody(request, OVERSIZE_DRAIN_BYTES_MAX))) context.set('Connection', 'close');
    throw new HttpError(413, 'BAD_REQUEST', error.message);
  } finally {
    response.off('close', onClose);
  }
}

const cutShort = (): HttpError => badRequest('the connection closed before the upload ended');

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

/** Answers a HEAD request as `sendArtifact` would answer the GET. */
export function sendHead(context: Context, size: number, headers: OutgoingHttpHeaders): void {
  startResponse(context, size, headers).end();
}

/**
 * Answers 200 with the artifact, as fast as the client reads, and closes it. If it throws once the headers are out,
 * the caller must destroy the response: a short body is how the client learns that the artifact is not whole.
 */
export async function sendArtifact(
  context: Context,
  artifact: OpenArtifact<unknown>,
  headers: OutgoingHttpHeaders,
): Promise<void> {
  try {
    if (artifact.size <= COPY_BYTES_MAX) {
      const body = await copyOf(artifact);
      startResponse(context, artifact.size, headers).end(body);
    } else {
      await pour(artifact.chunks(), startResponse(context, artifact.size, headers));
    }
  } finally {
    artifact.close();
  }
}

function startResponse(context: Context, size: number, headers: OutgoingHttpHeaders): ServerResponse {
  context.res.writeHead(200, { ...headers, 'Content-Length': size });
  context.respond = false;
  return context.res;
}

async function copyOf(artifact: OpenArtifact<unknown>): Promise<Buffer> {
  const body = Buffer.allocUnsafe(artifact.size);
  let filled = 0;
  for await (const chunk of artifact.chunks()) {
    body.set(chunk, filled);
    filled += chunk.length;
  }
  if (filled !== body.length) throw new Error(`an artifact of ${body.length} bytes gave ${filled}`);
  return body;
}

/** A chunk is a view of the store's memory, so the next is asked for only once the socket is done with this one. */
async function pour(chunks: AsyncIterable<Uint8Array>, response: ServerResponse): Promise<void> {
  let wake = (): void => {};
  const abandon = (): void => {
    response.destroy();
    wake();
  };
  const stall = setTimeout(abandon, STALL_MS_MAX);
  const pace = new Pace('download');
  response.once('close', abandon);
  try {
    for await (const chunk of chunks) {
      if (response.destroyed) return;
      await new Promise<void>((resolve) => {
        wake = resolve;
        pace.awaitClient(abandon);
        response.write(chunk, (error) => (error ? abandon() : resolve()));
      });
      pace.moved(chunk.length);
      stall.refresh();
    }
    response.end();
  } finally {
    pace.end();
    clearTimeout(stall);
    response.off('close', abandon);
  }
}

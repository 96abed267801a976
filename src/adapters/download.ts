import type { Middleware } from 'koa';
import type { Identity } from '../auth/types.js';
import type { ArtifactName } from '../cache/artifact-types.js';
import { errorReply, type HttpError, toHttpError } from '../http/errors.js';
import { requireScope } from '../http/guard.js';
import type { Operation, ParsedRequest, Reply } from '../http/operation.js';
import { checkQuery } from '../http/query.js';
import { sendReply } from '../http/reply.js';
import { headOf, StreamedReply, withBytes } from './streamed-reply.js';
import type { AdapterDependencies } from './types.js';

const NO_BODY = new Uint8Array(0);

/** What one build tool's GET and HEAD of an artifact have of their own. */
export interface DownloadRoute<Meta> {
  /** Throws an `HttpError` for a bad or forbidden name. */
  nameOf(request: ParsedRequest, identity: Identity): ArtifactName;
  /** As in a `Reply`. */
  headersOf(meta: Meta): readonly string[];
  miss: Reply;
  failure(error: HttpError): Reply;
}

/** GET and HEAD of an artifact for a caller with the read scope, for the fast lane and for `toMiddleware`. */
export function downloadOperation<Meta>(
  { artifacts, auth, log }: AdapterDependencies,
  route: DownloadRoute<Meta>,
): Operation {
  const toFailure = (error: unknown): Reply => route.failure(toHttpError(error, log));

  function stream(name: ArtifactName): Reply {
    return new StreamedReply(log, async () => {
      try {
        const artifact = await artifacts.open<Meta>(name);
        return artifact ? { artifact, headers: route.headersOf(artifact.meta) } : route.miss;
      } catch (error) {
        return toFailure(error);
      }
    });
  }

  return async (request) => {
    try {
      checkQuery(request.query);
    } catch (error) {
      // As the koa app words it, before any route is chosen.
      return errorReply(error, log);
    }
    try {
      const caller = auth.identify(request.headers, request.socket);
      const name = route.nameOf(request, requireScope(caller instanceof Promise ? await caller : caller, 'read'));
      if (request.method === 'HEAD') {
        const info = await artifacts.stat<Meta>(name);
        return info ? headOf(info.size, route.headersOf(info.meta)) : route.miss;
      }
      const found = await artifacts.peek<Meta>(name);
      if (!found) return route.miss;
      return found.bytes ? { status: 200, headers: route.headersOf(found.meta), body: found.bytes } : stream(name);
    } catch (error) {
      return toFailure(error);
    }
  };
}

/** Serves a download that came through koa. */
export function toMiddleware(download: Operation): Middleware {
  return async (context) => {
    const { method, path, querystring: query, req, res: response } = context;
    // Only Set-Cookie is ever an array, and no download reads it.
    const headers = req.headers as ParsedRequest['headers'];
    const reply = await download({ method, path, query, headers, body: NO_BODY, socket: req.socket });
    const writeHead = ({ status, headers, body }: Reply & { body: Uint8Array }): void => {
      for (let index = 0; index < headers.length; index += 2) response.setHeader(headers[index], headers[index + 1]);
      response.writeHead(status, { 'Content-Length': body.length });
    };
    if (reply instanceof StreamedReply) {
      context.respond = false;
      await reply.send(response, writeHead);
      if (!response.destroyed) response.end();
    } else if (reply.status === 200) {
      context.respond = false;
      const whole = withBytes(reply);
      writeHead(whole);
      response.end(method === 'HEAD' ? NO_BODY : whole.body);
    } else {
      sendReply(context, reply);
    }
  };
}

import type { Middleware } from 'koa';
import type { ArtifactInfo, ArtifactName, OpenArtifact, PeekedArtifact } from '../../artifacts/types.js';
import type { Identity } from '../../auth/types.js';
import { errorReply, HttpError, toHttpError } from '../../net/http/errors.js';
import { requireScope } from '../../net/http/guard.js';
import { checkQuery } from '../../net/http/query.js';
import { headReply, type Reply } from '../../net/http/reply.js';
import { logFor } from '../../net/http/request-id.js';
import type { Operation, Request } from '../../net/http/route.js';
import { type ByteRange, entityTag, requestedRange } from './range.js';
import { type OpenReply, StreamedReply, sendArtifactReply } from './streamed-reply.js';
import type { AdapterDependencies } from './types.js';

const NO_BODY = new Uint8Array(0);

/** The cluster's `Artifacts`, or an adapter's view of them. */
export interface ArtifactSource<Meta> {
  stat(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined>;
  peek(name: ArtifactName): Promise<PeekedArtifact<Meta> | undefined>;
  open(name: ArtifactName): Promise<OpenArtifact<Meta> | undefined>;
}

/** What one build tool's GET and HEAD of an artifact have of their own. */
export interface DownloadRoute<Meta> {
  /** Throws an `HttpError` for a bad or forbidden name. */
  nameOf(request: Parameters<Operation>[0], identity: Identity): ArtifactName;
  /** As in a `Reply`. */
  headersOf(meta: Meta): readonly string[];
  /** How long the task took that made the artifact, if the tool says. */
  taskMsOf?(meta: Meta): number | undefined;
  miss: Reply;
  failure(error: HttpError): Reply;
}

/** The part of an artifact that a request gets. */
interface Part extends ByteRange {
  status: number;
  headers: readonly string[];
}

/** GET, also of a range, and HEAD of an artifact for a caller with the read scope, for the fast lane and for `toMiddleware`. */
export function downloadOperation<Meta>(
  {
    artifacts,
    auth,
    log,
    usage,
  }: Omit<AdapterDependencies, 'artifacts'> & { artifacts: ArtifactSource<NoInfer<Meta>> },
  route: DownloadRoute<Meta>,
): Operation {
  const toFailure = (error: unknown, request: Parameters<Operation>[0]): Reply =>
    route.failure(toHttpError(error, logFor(log, request)));

  /** Gives a refusal if the range lies beyond the end. */
  function partOf(request: Parameters<Operation>[0], info: ArtifactInfo<Meta>): Part | Reply {
    const { size } = info;
    const tag = entityTag(info);
    const range = requestedRange(request, size, tag);
    if (range === 'unsatisfiable') {
      const refusal = route.failure(new HttpError(416, 'BAD_REQUEST', `the range holds none of the ${size} bytes`));
      return { ...refusal, headers: [...refusal.headers, 'Content-Range', `bytes */${size}`] };
    }
    const headers = [...route.headersOf(info.meta), 'Accept-Ranges', 'bytes', 'ETag', tag];
    if (range === undefined) return { status: 200, headers, start: 0, end: size };
    headers.push('Content-Range', `bytes ${range.start}-${range.end - 1}/${size}`);
    return { status: 206, headers, ...range };
  }

  /** The range is chosen for the version that is opened, which may be newer than the one first seen. */
  async function open(request: Parameters<Operation>[0], name: ArtifactName): Promise<OpenReply | Reply> {
    const artifact = await artifacts.open(name);
    if (!artifact) return route.miss;
    let opened: OpenReply | undefined;
    try {
      const part = partOf(request, artifact);
      if ('body' in part) return part;
      const { status, headers, start, end } = part;
      const body = { size: end - start, chunks: () => artifact.chunks(start, end), close: () => artifact.close() };
      opened = { status, headers, artifact: body };
      return opened;
    } finally {
      if (!opened) artifact.close();
    }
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
        const info = await artifacts.stat(name);
        return info ? headReply(200, partOf(request, info).headers, info.size) : route.miss;
      }
      const found = await artifacts.peek(name);
      if (!found) {
        usage?.miss(name);
        return route.miss;
      }
      if (!resumesDownload(request)) usage?.hit(name, route.taskMsOf?.(found.meta));
      if (!found.bytes)
        return new StreamedReply(logFor(log, request), () =>
          open(request, name).catch((error) => toFailure(error, request)),
        );
      const part = partOf(request, found);
      if ('body' in part) return part;
      const { status, headers, start, end } = part;
      return { status, headers, body: status === 200 ? found.bytes : found.bytes.subarray(start, end) };
    } catch (error) {
      return toFailure(error, request);
    }
  };
}

/** The parts after the first are not hits of their own. */
function resumesDownload({ headers }: Parameters<Operation>[0]): boolean {
  return headers.range !== undefined && !headers.range.startsWith('bytes=0-');
}

/** Serves a download that came through koa. */
export function toMiddleware(download: Operation): Middleware {
  return async (context) => {
    const { method, path, querystring: query, req } = context;
    // Only Set-Cookie is ever an array, and no download reads it.
    const headers = req.headers as Request['headers'];
    const reply = await download({
      method,
      path,
      query,
      headers,
      body: NO_BODY,
      socket: req.socket,
      state: context.state,
    });
    await sendArtifactReply(context, reply);
  };
}

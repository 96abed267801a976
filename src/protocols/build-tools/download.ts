import type { ArtifactInfo, ArtifactName, OpenArtifact, PeekedArtifact } from '../../artifacts/types.js';
import type { Identity } from '../../auth/types.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { HttpError } from '../../net/http/errors.js';
import { failureReply } from '../../net/http/exchange.js';
import { headReply, type Reply } from '../../net/http/reply.js';
import type { Request, WholeRoute } from '../../net/http/route.js';
import { logFor } from '../../net/request-id.js';
import { notModified } from './preconditions.js';
import { type ByteRange, entityTag, requestedRange } from './range.js';
import { type OpenReply, StreamedReply } from './streamed-reply.js';
import type { AdapterDependencies } from './types.js';

export const BYTES_HEADERS = ['Content-Type', 'application/octet-stream'];

/** The cluster's `Artifacts`, or an adapter's view of them. */
export interface ArtifactSource<Meta> {
  stat(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined>;
  peek(name: ArtifactName): Promise<PeekedArtifact<Meta> | undefined>;
  open(name: ArtifactName): Promise<OpenArtifact<Meta> | undefined>;
}

/** How one build tool's GET and HEAD of an artifact differ from the others'. */
export interface DownloadOptions<Meta>
  extends Pick<WholeRoute, 'path' | 'refusal' | 'identify' | 'tokenAsPassword' | 'plainParameter'> {
  source: ArtifactSource<NoInfer<Meta>>;
  /** Throws an `HttpError` for a bad or forbidden name. */
  nameOf(request: Request, identity: Identity): ArtifactName;
  /** As in a `Reply`. */
  headersOf(meta: Meta): readonly string[];
  /** How long the task took that made the artifact, if the tool says. */
  taskMsOf?(meta: Meta): number | undefined;
  miss: Reply;
}

/** The part of an artifact that a request gets. */
interface Part extends ByteRange {
  status: number;
  headers: readonly string[];
}

/** GET, also of a range, and HEAD of an artifact. */
export function downloadRoute<Meta>(
  { admission, log, usage }: AdapterDependencies,
  { source, nameOf, headersOf, taskMsOf, miss, ...row }: DownloadOptions<Meta>,
): WholeRoute {
  const route: WholeRoute = { method: 'GET', scope: 'read', metric: 'artifact_read', body: 'ignored', handle, ...row };

  /** Gives a refusal if the range lies beyond the end. */
  function partOf(request: Request, info: ArtifactInfo<Meta>): Part | Reply {
    const { size } = info;
    const tag = entityTag(info);
    const range = requestedRange(request, size, tag);
    if (range === 'unsatisfiable') {
      const refusal = failureReply(
        route,
        new HttpError(416, 'BAD_REQUEST', `the range holds none of the ${size} bytes`),
        log,
      );
      return { ...refusal, headers: [...refusal.headers, 'Content-Range', `bytes */${size}`] };
    }
    const headers = [
      ...headersOf(info.meta),
      'X-Content-Type-Options',
      'nosniff',
      'Accept-Ranges',
      'bytes',
      'ETag',
      tag,
    ];
    if (range === undefined) return { status: 200, headers, start: 0, end: size };
    headers.push('Content-Range', `bytes ${range.start}-${range.end - 1}/${size}`);
    return { status: 206, headers, ...range };
  }

  /** Preconditions and the range are judged for the version that is opened, which may be newer than the one first seen. */
  async function open(request: Request, name: ArtifactName): Promise<OpenReply | Reply> {
    const artifact = await source.open(name);
    if (!artifact) return miss;
    let opened: OpenReply | undefined;
    try {
      const part = notModified(request.headers, artifact) ?? partOf(request, artifact);
      if ('body' in part) return part;
      const { status, headers, start, end } = part;
      const body = { size: end - start, chunks: () => artifact.chunks(start, end), close: () => artifact.close() };
      opened = { status, headers, artifact: body };
      return opened;
    } finally {
      if (!opened) artifact.close();
    }
  }

  /** It takes the size and not the peeked artifact, whose bytes would then stay in memory while the reply waits. */
  function streamed(request: Request, name: ArtifactName, size: number): Reply {
    const requestLog = logFor(log, request);
    return new StreamedReply(requestLog, async (hold) => {
      try {
        // A short artifact may be opened whole, so it waits for memory as a large value does.
        if (size <= SMALL_BYTES_MAX) hold(await admission.largeReplies.take(size, name.tenant));
        return await open(request, name);
      } catch (error) {
        return failureReply(route, error, requestLog);
      }
    });
  }

  async function handle(request: Request, caller: Identity): Promise<Reply> {
    const name = nameOf(request, caller);
    if (request.method === 'HEAD') {
      const info = await source.stat(name);
      if (!info) return miss;
      return notModified(request.headers, info) ?? headReply(200, partOf(request, info).headers, info.size);
    }
    const found = await source.peek(name);
    if (!found) {
      usage?.miss(name);
      return miss;
    }
    const notSent = notModified(request.headers, found);
    if (notSent) return notSent;
    if (!resumesDownload(request)) usage?.hit(name, taskMsOf?.(found.meta));
    if (!found.bytes || !request.ticket.tryHoldValue(found.size)) return streamed(request, name, found.size);
    const part = partOf(request, found);
    if ('body' in part) return part;
    const { status, headers, start, end } = part;
    return { status, headers, body: status === 200 ? found.bytes : found.bytes.subarray(start, end) };
  }

  return route;
}

/** A download in several ranges counts as one hit, at its first. */
function resumesDownload({ headers }: Request): boolean {
  return headers.range !== undefined && !headers.range.startsWith('bytes=0-');
}

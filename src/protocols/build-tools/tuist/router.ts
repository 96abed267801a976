import Router, { type RouterContext, type RouterMiddleware } from '@koa/router';
import type { ArtifactName, Artifacts } from '../../../artifacts/types.js';
import { TooLargeError } from '../../../artifacts/types.js';
import { toHttpError } from '../../../net/http/errors.js';
import { JSON_HEADERS, sendReply } from '../../../net/http/reply.js';
import { logFor } from '../../../net/http/request-id.js';
import { readManifest } from '../../../settings/package.js';
import { downloadOperation, toMiddleware } from '../download.js';
import type { AdapterDependencies } from '../types.js';
import { clean, headModule, MISS_MESSAGE, postCas, putGradle, putKeyValue } from './artifact-routes.js';
import { admit, type Caller } from './callers.js';
import { CHECKSUM_HEADER, type TuistMeta } from './checksum.js';
import type { Delegation } from './delegation.js';
import { failureReply } from './errors.js';
import { completeUpload, receivePart, startUpload } from './multipart.js';
import { blobName, KINDS, keyValueNameInPath, moduleName, type Namespace } from './names.js';

const BYTES_HEADERS = ['Content-Type', 'application/octet-stream'];
const MISS = failureReply({ status: 404, message: MISS_MESSAGE });

type Route = (context: RouterContext, namespace: Namespace, artifacts: Artifacts) => Promise<void>;

/** A Tuist cache node. */
export function createTuistRouter(dependencies: AdapterDependencies, delegation: Delegation | undefined): Router {
  const { artifacts, auth, log } = dependencies;

  function guarded(serve: (context: RouterContext, caller: Caller) => Promise<unknown>): RouterMiddleware {
    return async (context) => {
      const action = context.method === 'GET' || context.method === 'HEAD' ? 'read' : 'write';
      try {
        await serve(context, await admit(context, action, auth, delegation));
      } catch (error) {
        if (context.headerSent) throw error;
        const failure = error instanceof TooLargeError ? { status: 413, message: error.message } : undefined;
        sendReply(context, failureReply(failure ?? toHttpError(error, logFor(log, context))));
      }
    };
  }

  const route = (serve: Route): RouterMiddleware =>
    guarded((context, { namespace }) => serve(context, namespace, artifacts));

  function download(
    nameOf: (namespace: Namespace, context: RouterContext) => ArtifactName,
    headers: readonly string[] = BYTES_HEADERS,
  ): RouterMiddleware {
    return guarded((context, { identity, namespace }) => {
      // Who a Tuist token is depends on the project, so the download is handed the caller that was admitted.
      const operation = downloadOperation<TuistMeta>(
        { ...dependencies, auth: { identify: () => identity } },
        {
          nameOf: () => nameOf(namespace, context),
          headersOf: ({ sha256 }) => (sha256 ? [...headers, CHECKSUM_HEADER, sha256] : headers),
          miss: MISS,
          failure: failureReply,
        },
      );
      return toMiddleware(operation)(context, async () => {});
    });
  }

  const getCas = download((namespace, { path }) => blobName(namespace, KINDS.cas, path));
  const getGradle = download((namespace, { path }) => blobName(namespace, KINDS.gradle, path));
  const getModule = download((namespace, { querystring }) => moduleName(namespace, querystring));
  const getKeyValue = download((namespace, { path }) => keyValueNameInPath(namespace, path), JSON_HEADERS);
  const greeting = `UP! Version: ${readManifest().version}`;

  const router = new Router({ sensitive: true });
  router.get('/up', (context) => {
    context.body = greeting;
  });
  router.get('/api/cache/cas/:id', getCas);
  router.post('/api/cache/cas/:id', route(postCas));
  router.get('/api/cache/keyvalue/:id', getKeyValue);
  router.put('/api/cache/keyvalue', route(putKeyValue));
  router.head('/api/cache/module/:id', route(headModule));
  router.get('/api/cache/module/:id', getModule);
  router.post('/api/cache/module/start', route(startUpload));
  router.post('/api/cache/module/part', route(receivePart));
  router.post('/api/cache/module/complete', route(completeUpload));
  router.get('/api/cache/gradle/:id', getGradle);
  router.put('/api/cache/gradle/:id', route(putGradle));
  router.delete('/api/cache/clean', route(clean));
  return router;
}

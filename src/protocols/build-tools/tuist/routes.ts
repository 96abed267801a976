import type { RouterContext } from '@koa/router';
import type { ArtifactName, Artifacts } from '../../../artifacts/types.js';
import type { Identity } from '../../../auth/types.js';
import type { Admission } from '../../../net/admission.js';
import { identityOf } from '../../../net/http/guard.js';
import { JSON_HEADERS } from '../../../net/http/reply.js';
import type { Request, Route, StreamRoute } from '../../../net/http/route.js';
import { readManifest } from '../../../settings/package.js';
import { BYTES_HEADERS, downloadRoute } from '../download.js';
import type { Adapter, AdapterDependencies, Namespace } from '../types.js';
import { clean, headModule, MISS_MESSAGE, postCas, putGradle, putKeyValue } from './artifact-routes.js';
import { callerCheck } from './callers.js';
import { CHECKSUM_HEADER, type TuistMeta } from './checksum.js';
import type { Delegation } from './delegation.js';
import { refusal } from './errors.js';
import type { Action } from './grants.js';
import { completeUpload, receivePart, startUpload } from './multipart.js';
import { blobName, KINDS, keyValueNameInPath, moduleName, projectOf } from './names.js';

const MISS = refusal({ status: 404, message: MISS_MESSAGE });

type Serve = (context: RouterContext, space: Namespace, artifacts: Artifacts, admission: Admission) => Promise<void>;
type NameOf = (namespace: Namespace, request: Request) => ArtifactName;

const namespaceOf = ({ tenant }: Identity, query: string): Namespace => ({ tenant, team: projectOf(query) });

/** A Tuist cache node. */
export function tuistAdapter(dependencies: AdapterDependencies, delegation: Delegation | undefined): Adapter {
  const { artifacts, admission, auth, history } = dependencies;

  const route = (method: string, path: string, scope: Action, serve: Serve): StreamRoute => ({
    method,
    path,
    scope,
    metric: `artifact_${scope}`,
    body: 'stream',
    identify: callerCheck(scope, auth, delegation),
    refusal,
    handle: (context, identity) => serve(context, namespaceOf(identity, context.querystring), artifacts, admission),
  });

  const download = (path: string, nameOf: NameOf, headers: readonly string[] = BYTES_HEADERS): Route =>
    downloadRoute<TuistMeta>(dependencies, {
      path,
      source: artifacts,
      identify: callerCheck('read', auth, delegation),
      nameOf: (request, identity) => nameOf(namespaceOf(identity, request.query), request),
      headersOf: ({ sha256 }) => (sha256 ? [...headers, CHECKSUM_HEADER, sha256] : headers),
      miss: MISS,
      refusal,
    });

  const cleanOnRecord: Serve = (context, namespace) => {
    const target = { what: 'artifacts', tool: 'tuist', team: namespace.team } as const;
    const work = clean(context, namespace, artifacts);
    return history?.recordPurge(identityOf(context), target, work) ?? work;
  };

  const greeting = `UP! Version: ${readManifest().version}`;
  const greet = (context: RouterContext): void => {
    context.body = greeting;
  };
  const routes: Route[] = [
    { method: 'GET', path: '/up', scope: 'none', metric: 'other', body: 'stream', handle: greet },
    download('/api/cache/cas/:id', (namespace, { path }) => blobName(namespace, KINDS.cas, path)),
    route('POST', '/api/cache/cas/:id', 'write', postCas),
    download('/api/cache/keyvalue/:id', (namespace, { path }) => keyValueNameInPath(namespace, path), JSON_HEADERS),
    route('PUT', '/api/cache/keyvalue', 'write', putKeyValue),
    route('HEAD', '/api/cache/module/:id', 'read', headModule),
    download('/api/cache/module/:id', (namespace, { query }) => moduleName(namespace, query)),
    route('POST', '/api/cache/module/start', 'write', startUpload),
    { ...route('POST', '/api/cache/module/part', 'write', receivePart), takesParts: true },
    route('POST', '/api/cache/module/complete', 'write', completeUpload),
    download('/api/cache/gradle/:id', (namespace, { path }) => blobName(namespace, KINDS.gradle, path)),
    route('PUT', '/api/cache/gradle/:id', 'write', putGradle),
    route('DELETE', '/api/cache/clean', 'write', cleanOnRecord),
  ];
  return { routes };
}

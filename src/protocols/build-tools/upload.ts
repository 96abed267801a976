import type { Context } from 'koa';
import type { ArtifactInfo, ArtifactName, Artifacts } from '../../artifacts/types.js';
import { TooLargeError } from '../../base/errors.js';
import { HttpError } from '../../net/http/errors.js';
import { closeContent, contentOf, cutShort, type Decoder, dropBody } from './body.js';
import { Pace } from './pace.js';
import { preconditionOf, putIf } from './preconditions.js';

/** Streams the request's body into the cluster, if its preconditions hold. `meta` is asked for after the last byte. */
export async function receiveArtifact<Meta>(
  context: Context,
  artifacts: Artifacts,
  name: ArtifactName,
  meta: () => Meta,
  decode?: Decoder,
): Promise<ArtifactInfo<Meta>> {
  const { req: request, res: response } = context;
  const put = putIf(preconditionOf(request.headers), artifacts);
  const leaving = new AbortController();
  const onClose = (): void => leaving.abort(cutShort());
  response.once('close', onClose);
  const pace = new Pace('upload');
  try {
    const content = contentOf(request, pace, decode);
    return await put(name, { ...content, meta, signal: leaving.signal }).finally(() => closeContent(content));
  } catch (error) {
    pace.end();
    // These refusals can leave a long body unread, and the client hears them only once it has sent it all.
    if (error instanceof TooLargeError || (error instanceof HttpError && error.status === 412)) await dropBody(context);
    throw error;
  } finally {
    pace.end();
    response.off('close', onClose);
  }
}

import type { RouterContext } from '@koa/router';
import type { Artifacts } from '../../../artifacts/types.js';
import type { Admission } from '../../../net/admission.js';
import { HttpError } from '../../../net/http/errors.js';
import { sendReply } from '../../../net/http/reply.js';
import { dropBody, receiveJson } from '../body.js';
import { conditionOf, notModified, preconditionOf, putIf } from '../preconditions.js';
import { entityTag } from '../range.js';
import type { Namespace } from '../types.js';
import { CHECKSUM_HEADER, declaredChecksum } from './checksum.js';
import { unprocessable } from './errors.js';
import { blobName, KINDS, keyValueName, moduleName } from './names.js';
import { receiveBody, uploadOf } from './uploads.js';

const MIB = 2 ** 20;
const CAS = { kind: KINDS.cas, what: 'a CAS artifact', bytesMax: 25 * MIB };
const GRADLE = { kind: KINDS.gradle, what: 'a Gradle artifact', bytesMax: 100 * MIB };
const KEY_VALUE_BYTES_MAX = 2 * MIB;

export const MISS_MESSAGE = 'no such artifact';

/** False if there is an artifact already, which then stays. */
async function storeOnce(
  context: RouterContext,
  namespace: Namespace,
  artifacts: Artifacts,
  { kind, ...limit }: { kind: string; what: string; bytesMax: number },
): Promise<boolean> {
  const name = blobName(namespace, kind, context.path);
  const sha256 = declaredChecksum(context.headers[CHECKSUM_HEADER], CHECKSUM_HEADER);
  const found = await artifacts.stat(name);
  if (found) {
    await dropBody(context, limit.bytesMax);
    const precondition = preconditionOf(context.headers);
    if (precondition) conditionOf(precondition)(found);
    return false;
  }
  await receiveBody(context, artifacts, name, { ...limit, sha256 });
  return true;
}

export async function postCas(context: RouterContext, namespace: Namespace, artifacts: Artifacts): Promise<void> {
  await storeOnce(context, namespace, artifacts, CAS);
  context.status = 204;
}

export async function putGradle(context: RouterContext, namespace: Namespace, artifacts: Artifacts): Promise<void> {
  if (context.headers['content-length'] === undefined) throw unprocessable('the upload needs a Content-Length');
  context.status = (await storeOnce(context, namespace, artifacts, GRADLE)) ? 201 : 200;
  context.body = '';
}

/** What is stored is the reply to a later GET. */
export async function putKeyValue(
  context: RouterContext,
  namespace: Namespace,
  artifacts: Artifacts,
  admission: Admission,
): Promise<void> {
  const json = await receiveJson(context, admission, KEY_VALUE_BYTES_MAX);
  const body = json as { cas_id?: unknown; entries?: unknown } | null;
  const name = keyValueName(namespace, body?.cas_id);
  const entries = body?.entries;
  if (!Array.isArray(entries) || entries.some((entry) => typeof entry?.value !== 'string')) {
    throw unprocessable('entries must be an array of objects, each with text named value');
  }
  const reply = Buffer.from(JSON.stringify({ entries: entries.map(({ value }) => ({ value })) }));
  await putIf(preconditionOf(context.headers), artifacts)(name, uploadOf(reply, { sha256: null }));
  context.status = 204;
}

export async function headModule(context: RouterContext, namespace: Namespace, artifacts: Artifacts): Promise<void> {
  const info = await artifacts.stat(moduleName(namespace, context.querystring));
  if (!info) throw new HttpError(404, 'NOT_FOUND', MISS_MESSAGE);
  sendReply(
    context,
    notModified(context.headers, info) ?? { status: 204, headers: ['ETag', entityTag(info)], body: '' },
  );
}

export async function clean(context: RouterContext, { tenant, team }: Namespace, artifacts: Artifacts): Promise<void> {
  await Promise.all(Object.values(KINDS).map((kind) => artifacts.purge(tenant, kind, team)));
  context.status = 204;
}

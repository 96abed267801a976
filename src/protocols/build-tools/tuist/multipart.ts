// An upload and each of its parts are artifacts with a lifetime. So any node can take any call, the parts count in the
// node's limits, and those that are abandoned go by themselves.
import { randomUUID } from 'node:crypto';
import type { RouterContext } from '@koa/router';
import type { ArtifactName, Artifacts } from '../../../artifacts/types.js';
import { NO_BYTES } from '../../../base/bytes.js';
import { TooLargeError } from '../../../base/errors.js';
import type { Admission } from '../../../net/admission.js';
import { badRequest, HttpError } from '../../../net/http/errors.js';
import { queryParameter } from '../../../net/http/query.js';
import { receiveJson } from '../body.js';
import type { Namespace } from '../types.js';
import { declaredChecksum, type TuistMeta, verified } from './checksum.js';
import { unprocessable } from './errors.js';
import { KINDS, moduleName } from './names.js';
import { receiveBody, uploadOf } from './uploads.js';

const UPLOAD_KIND = 'tuist-upload';
const IDLE_MS = 5 * 60_000;
/** A part has to last until the end of an upload that is never idle. */
const PART_MS = 60 * 60_000;
const EMPTIED_PART_MS = 1000;
const PARTS_MAX = 1000;
const PART_BYTES_MAX = 10 * 2 ** 20;
const TOTAL_BYTES_MAX = 2 * 2 ** 30;
const JSON_BYTES_MAX = 64 * 1024;
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

/** Null once the upload has ended. */
type UploadMeta = { moduleKey: string } | null;

interface Part {
  number: number;
  name: ArtifactName;
  size: number;
}

const partName = (upload: ArtifactName, number: number): ArtifactName => ({
  ...upload,
  key: `${upload.key}/${number}`,
});

async function note(artifacts: Artifacts, name: ArtifactName, meta: UploadMeta, ttlMs: number): Promise<void> {
  await artifacts.put(name, { ...uploadOf(NO_BYTES, meta), ttlMs });
}

/** The namespace is part of the name, so another project does not find the upload. */
async function findUpload(
  artifacts: Artifacts,
  namespace: Namespace,
  query: string,
): Promise<{ upload: ArtifactName; moduleKey: string }> {
  const id = queryParameter(query, 'upload_id');
  if (id === undefined) throw unprocessable('the query needs upload_id');
  const upload = { ...namespace, kind: UPLOAD_KIND, key: id };
  const meta = UUID.test(id) ? (await artifacts.statScratch<UploadMeta>(upload))?.meta : undefined;
  if (!meta) throw new HttpError(404, 'NOT_FOUND', 'this project has no such upload; it may have ended or expired');
  return { upload, moduleKey: meta.moduleKey };
}

export async function startUpload(context: RouterContext, namespace: Namespace, artifacts: Artifacts): Promise<void> {
  const name = moduleName(namespace, context.querystring);
  const id = (await artifacts.stat(name)) ? null : randomUUID();
  if (id) await note(artifacts, { ...namespace, kind: UPLOAD_KIND, key: id }, { moduleKey: name.key }, IDLE_MS);
  context.body = { upload_id: id };
}

export async function receivePart(context: RouterContext, namespace: Namespace, artifacts: Artifacts): Promise<void> {
  const text = queryParameter(context.querystring, 'part_number') ?? '';
  const number = /^\d+$/.test(text) ? Number(text) : 0;
  if (number < 1 || number > PARTS_MAX) throw unprocessable(`part_number must be a number from 1 to ${PARTS_MAX}`);
  const { upload, moduleKey } = await findUpload(artifacts, namespace, context.querystring);
  await note(artifacts, upload, { moduleKey }, IDLE_MS);
  const rules = { what: 'a part', bytesMax: PART_BYTES_MAX, sha256: null, ttlMs: PART_MS };
  await receiveBody(context, artifacts, partName(upload, number), rules);
  context.status = 204;
}

export async function completeUpload(
  context: RouterContext,
  namespace: Namespace,
  artifacts: Artifacts,
  admission: Admission,
): Promise<void> {
  const json = await receiveJson(context, admission, JSON_BYTES_MAX);
  const body = json as { parts?: unknown; checksum_sha256?: unknown } | null;
  const numbers = body?.parts;
  if (!Array.isArray(numbers) || !numbers.every(Number.isInteger)) {
    throw unprocessable('the body must be an object with an array of numbers named parts');
  }
  const sha256 = declaredChecksum(body?.checksum_sha256, 'checksum_sha256');
  const { upload, moduleKey } = await findUpload(artifacts, namespace, context.querystring);
  const parts = await receivedParts(artifacts, upload);
  // Overwritten, not deleted: so many tombstones would crowd out those that matter.
  const end = async (): Promise<void> => {
    await note(artifacts, upload, null, IDLE_MS);
    await Promise.all(parts.map(({ name }) => note(artifacts, name, null, EMPTIED_PART_MS)));
  };
  try {
    checkParts(numbers, parts);
    const name = { ...namespace, kind: KINDS.module, key: moduleKey };
    if (!(await artifacts.stat(name))) await join(artifacts, name, parts, sha256);
  } catch (error) {
    // After a failure of the cluster the client may try again.
    if (error instanceof HttpError && error.status < 500) await end();
    throw error;
  }
  await end();
  context.status = 204;
}

/** Asks for every number, in a few messages. A listing would have every member scan all that it holds. */
async function receivedParts(artifacts: Artifacts, upload: ArtifactName): Promise<Part[]> {
  const names = Array.from({ length: PARTS_MAX }, (_, index) => partName(upload, index + 1));
  const infos = await Promise.all(names.map((name) => artifacts.statScratch(name)));
  return infos.flatMap((info, index) => (info?.meta ? { number: index + 1, name: names[index], size: info.size } : []));
}

function checkParts(numbers: readonly number[], parts: readonly Part[]): void {
  const named = new Set(numbers);
  if (named.size !== parts.length || !parts.every(({ number }) => named.has(number))) {
    throw badRequest(`parts must name those that were received: [${parts.map(({ number }) => number)}]`);
  }
  if (parts.length === 0) throw badRequest('no part was received');
}

async function join(artifacts: Artifacts, name: ArtifactName, parts: Part[], sha256: string | null): Promise<void> {
  const size = parts.reduce((sum, part) => sum + part.size, 0);
  const sizeMax = Math.min(TOTAL_BYTES_MAX, artifacts.sizeMax);
  if (size > sizeMax) throw unprocessable(`a module is limited to ${sizeMax} bytes`);
  const body = bytesOf(artifacts, parts);
  try {
    await artifacts.put<TuistMeta>(name, { body: verified(body, sha256), size, meta: () => ({ sha256 }) });
  } catch (error) {
    throw error instanceof TooLargeError ? unprocessable(error.message) : error;
  } finally {
    await body.return(undefined);
  }
}

/** One part is open at a time. */
async function* bytesOf(artifacts: Artifacts, parts: readonly Part[]): AsyncGenerator<Uint8Array> {
  for (const { number, name, size } of parts) {
    const part = await artifacts.open(name);
    try {
      if (!part?.meta || part.size !== size) throw badRequest(`part ${number} was evicted or replaced meanwhile`);
      yield* part.chunks();
    } finally {
      part?.close();
    }
  }
}

import { ExactReader } from '../../../artifacts/exact-reader.js';
import type { ArtifactInfo, ArtifactName, Artifacts, PeekedArtifact } from '../../../artifacts/types.js';
import { TooLargeError } from '../../../base/errors.js';
import { noteGarbage } from '../../../base/garbage.js';
import type { Limiter } from '../../../base/limiter.js';
import type { Admission } from '../../../net/admission.js';
import { badRequest } from '../../../net/http/errors.js';
import { BLOB_KIND } from './blobs.js';
import { type Digest, digestsOfAction, digestsOfTree, MalformedError } from './digests.js';

/** For an action's result and for a tree. Either has room for some 70,000 files. */
const MESSAGE_BYTES_MAX = 8 * 1024 * 1024;
/** An upload up to this size is kept until its end, to be checked. */
const CHECKED_UPLOAD_BYTES_MAX = 64 * 1024;
const STAT_BATCH = 256;
/** Long messages are read whole. They have their own limiter, since the caller may already hold a part of the replies'. */
const MESSAGES_SHARE = 1 / 8;

/** An action is a hit only while all its outputs are there, because Bazel fails a build that cannot fetch one. */
export function completeActions(artifacts: Artifacts, admission: Admission): Artifacts {
  const longMessages = admission.share(MESSAGES_SHARE);
  async function peek<Meta>(name: ArtifactName): Promise<PeekedArtifact<Meta> | undefined> {
    const found = await artifacts.peek<Meta>(name);
    return found && (await isComplete(artifacts, longMessages, name, found)) ? found : undefined;
  }
  return {
    ...artifacts,
    put: (name, upload) => artifacts.put(name, { ...upload, body: wellFormed(upload.body) }),
    stat: peek,
    peek,
    async open<Meta>(name: ArtifactName) {
      const checked = await peek<Meta>(name);
      const opened = checked && (await artifacts.open<Meta>(name));
      if (opened?.version === checked?.version) return opened;
      opened?.close();
      return undefined;
    },
  };
}

async function* wellFormed(body: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const chunks: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of body) {
    size += chunk.length;
    if (size > MESSAGE_BYTES_MAX)
      throw new TooLargeError(`an action's result is limited to ${MESSAGE_BYTES_MAX} bytes`);
    if (size <= CHECKED_UPLOAD_BYTES_MAX) chunks.push(chunk);
    yield chunk;
  }
  if (size > CHECKED_UPLOAD_BYTES_MAX) return;
  try {
    Array.from(digestsOfAction(Buffer.concat(chunks)));
  } catch (error) {
    throw error instanceof MalformedError ? badRequest(`the body is not an ActionResult: ${error.message}`) : error;
  }
}

/** Each look-up counts as a use, which keeps the blobs from eviction until Bazel comes for them. */
async function isComplete(
  artifacts: Artifacts,
  longMessages: Limiter,
  action: ArtifactName,
  found: PeekedArtifact<unknown>,
): Promise<boolean> {
  const nameOf = (hash: string): ArtifactName => ({ ...action, kind: BLOB_KIND, key: hash });
  const trees = new Map<string, number>();

  async function isPresent({ hash, size }: Digest): Promise<boolean> {
    return (await artifacts.stat(nameOf(hash)))?.size === size;
  }

  async function arePresent(digests: Iterable<Digest>): Promise<boolean> {
    const batch: Digest[] = [];
    const isBatchPresent = async (): Promise<boolean> =>
      (await Promise.all(batch.splice(0).map(isPresent))).every(Boolean);
    for (const digest of digests) {
      if (digest.size === 0) continue;
      if (digest.isTree) trees.set(digest.hash, digest.size);
      else if (batch.push(digest) === STAT_BATCH && !(await isBatchPresent())) return false;
    }
    return isBatchPresent();
  }

  /** False too if the message is too long or has gone. */
  async function hasAll(name: ArtifactName, message: PeekedArtifact<unknown>, digestsOf: typeof digestsOfTree) {
    if (message.bytes) return arePresent(digestsOf(message.bytes));
    if (message.size > MESSAGE_BYTES_MAX) return false;
    const permit = await longMessages.take(message.size, name.tenant);
    try {
      const bytes = await readWhole(artifacts, name, message);
      return bytes !== undefined && (await arePresent(digestsOf(bytes)));
    } finally {
      permit.release();
    }
  }

  try {
    if (!(await hasAll(action, found, digestsOfAction))) return false;
    // One message at a time, so that no check waits for memory while it holds some.
    for (const [hash, size] of trees) {
      const tree = await artifacts.peek(nameOf(hash));
      if (tree?.size !== size || !(await hasAll(nameOf(hash), tree, digestsOfTree))) return false;
    }
    return true;
  } catch (error) {
    if (error instanceof MalformedError) return false;
    throw error;
  }
}

async function readWhole(
  artifacts: Artifacts,
  name: ArtifactName,
  { size, version }: ArtifactInfo<unknown>,
): Promise<Uint8Array | undefined> {
  const opened = await artifacts.open(name);
  try {
    // A blob has the same bytes in every version.
    if (opened?.size !== size || (name.kind !== BLOB_KIND && opened.version !== version)) return undefined;
    noteGarbage(size);
    return await new ExactReader(opened.chunks()[Symbol.asyncIterator]()).fill(Buffer.allocUnsafe(size));
  } finally {
    opened?.close();
  }
}

import { createHash } from 'node:crypto';
import type { ArtifactName, Artifacts, PeekedArtifact } from '../../../artifacts/types.js';
import { badRequest } from '../../../net/http/errors.js';

export const BLOB_KIND = 'bazel-blob';

/** The path does not name the function, so the hash's length has to. */
const ALGORITHMS: Record<number, string> = { 40: 'sha1', 64: 'sha256', 96: 'sha384', 128: 'sha512' };
export const HASH_PATTERN = /^(?:[\da-f]{40}|[\da-f]{64}|[\da-f]{96}|[\da-f]{128})$/;
const EMPTY_HASHES = new Set(Object.values(ALGORITHMS).map((algorithm) => createHash(algorithm).digest('hex')));

async function* verified(body: AsyncIterable<Uint8Array>, expected: string): AsyncGenerator<Uint8Array> {
  const algorithm = ALGORITHMS[expected.length];
  const hash = createHash(algorithm);
  for await (const chunk of body) {
    hash.update(chunk);
    yield chunk;
  }
  const actual = hash.digest('hex');
  if (actual !== expected) throw badRequest(`the ${algorithm} of the body is ${actual}, not the hash in the path`);
}

/** Clients take the empty blob for granted, and need not upload it. */
function emptyBlob<Meta>({ key }: ArtifactName): PeekedArtifact<Meta> | undefined {
  return EMPTY_HASHES.has(key)
    ? { version: 0, size: 0, meta: {} as Meta, storedAtMs: Date.now(), tier: 'memory', bytes: new Uint8Array(0) }
    : undefined;
}

/** A blob is stored only under its own hash. */
export function verifiedBlobs(artifacts: Artifacts): Artifacts {
  return {
    ...artifacts,
    put: (name, upload) => artifacts.put(name, { ...upload, body: verified(upload.body, name.key) }),
    stat: async (name) => emptyBlob(name) ?? artifacts.stat(name),
    peek: async (name) => emptyBlob(name) ?? artifacts.peek(name),
  };
}

import type { Context } from 'koa';
import type { ArtifactName, Artifacts, Upload } from '../../../artifacts/types.js';
import { TooLargeError } from '../../../base/errors.js';
import { receiveArtifact } from '../upload.js';
import { type TuistMeta, verified } from './checksum.js';

export interface BodyRules extends TuistMeta {
  /** Names the body in the error for one that is too long. */
  what: string;
  bytesMax: number;
  ttlMs?: number;
}

export async function receiveBody(
  context: Context,
  artifacts: Artifacts,
  name: ArtifactName,
  { what, bytesMax, sha256, ...lifetime }: BodyRules,
): Promise<void> {
  function checkSize(bytes: number): void {
    if (bytes > bytesMax) throw new TooLargeError(`${what} is limited to ${bytesMax} bytes`);
  }
  async function* limited(body: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
    let bytes = 0;
    for await (const chunk of body) {
      bytes += chunk.length;
      checkSize(bytes);
      yield chunk;
    }
  }
  const put = async <Meta>(_name: ArtifactName, upload: Upload<Meta>) => {
    checkSize(upload.size ?? 0);
    return artifacts.put(name, { ...upload, ...lifetime, body: verified(limited(upload.body), sha256) });
  };
  await receiveArtifact<TuistMeta>(context, { ...artifacts, put }, name, () => ({ sha256 }));
}

export function uploadOf<Meta>(bytes: Uint8Array, meta: Meta): Upload<Meta> {
  async function* body(): AsyncGenerator<Uint8Array> {
    yield bytes;
  }
  return { body: body(), size: bytes.length, meta: () => meta };
}

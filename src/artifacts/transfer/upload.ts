import { Limiter } from '../../base/limiter.js';
import { type ArtifactInfo, type ArtifactName, idOf, type Upload } from '../types.js';
import { BodyReader } from './body.js';
import type { ArtifactContext } from './context.js';
import { CHUNK_BYTES, WINDOW_CHUNKS } from './messages.js';
import { packMeta } from './meta.js';
import { type Contents, Outgoing, sendWhole } from './outgoing.js';

// The store's budget does not see the buffers that uploads pass through, so these bound them.
/** Uploads that stream through one node at once. The others wait, with their bytes still in their sockets. */
export const STREAMS_MAX = 32;
/** Shared among the streams, so that a few have a whole window each, and many have one chunk each. */
const SPARE_CHUNKS_MAX = 4 * (WINDOW_CHUNKS - 1);
/** For bodies of a known size within one chunk, which should not queue behind long ones. */
const SHORT_BODIES_BYTES_MAX = 8 * 1024 * 1024;

interface Age {
  /** The time until it reaches the maximum age, and expires. */
  ageMsLeft?: number | undefined;
  /** For a copy that comes back from the bucket: the version that it had. Whatever is newer stays. */
  version?: number;
  /** For such a copy: when it was first uploaded. */
  storedAtMs?: number;
}

export type Uploader = <Meta>(name: ArtifactName, upload: Upload<Meta>, age: Age) => Promise<ArtifactInfo<Meta>>;

/** Reads clients' bodies and sends them to the owners: a short one whole, a long one through a few reused buffers. */
export function createUploader(context: ArtifactContext): Uploader {
  const { copies, room, runtime } = context;
  const shortBodies = new Limiter(runtime, { capacity: SHORT_BODIES_BYTES_MAX });
  const streams = new Limiter(runtime, { capacity: STREAMS_MAX });
  const spareChunks = new Limiter(runtime, { capacity: SPARE_CHUNKS_MAX });
  const idleBuffers: Uint8Array[] = [];
  const takeBuffer = (): Uint8Array => idleBuffers.pop() ?? Buffer.allocUnsafeSlow(CHUNK_BYTES);

  return async <Meta>(name: ArtifactName, upload: Upload<Meta>, age: Age) => {
    const { size, signal } = upload;
    const id = idOf(name);
    const reader = new BodyReader(upload.body, size, room.limitFor(id));
    const storedAtMs = age.storedAtMs ?? Math.floor(runtime.wallUs() / 1000);
    const lifeMs = Math.min(upload.ttlMs ?? Infinity, age.ageMsLeft ?? Infinity);

    async function publish(send: (contents: Contents) => Promise<number>): Promise<ArtifactInfo<Meta>> {
      const meta = upload.meta();
      await upload.beforePublish?.();
      const ttlMs = lifeMs === Infinity ? null : lifeMs;
      const version = await send({ meta: packMeta(meta, storedAtMs), ttlMs, version: age.version });
      return { version, size: reader.bytesRead, meta, storedAtMs, tier: copies.tier };
    }
    const publishWhole = (bytes: Uint8Array) => publish((contents) => sendWhole(context, id, bytes, contents, signal));

    if (size !== undefined && size <= CHUNK_BYTES) {
      const permit = await shortBodies.take(size, name.tenant, signal);
      return reader.read(Buffer.allocUnsafe(size)).then(publishWhole).finally(permit.release);
    }
    const permit = await streams.take(1, name.tenant, signal);
    const buffers = [takeBuffer()];
    const outgoing = new Outgoing(context, id, size, signal);
    try {
      // A body that is known to be long stays in its socket until there is room for it.
      const head = size === undefined ? await reader.read(buffers[0]) : undefined;
      if (head && reader.hasEnded) return await publishWhole(head);
      await outgoing.begin();
      while (buffers.length < WINDOW_CHUNKS && spareChunks.tryTake(1)) buffers.push(takeBuffer());
      if (head) await outgoing.write(head, buffers.length);
      for (let index = 1; !reader.hasEnded; index++) {
        await outgoing.write(await reader.read(buffers[index % buffers.length]), buffers.length);
      }
      return await publish((contents) => outgoing.publish(contents));
    } finally {
      outgoing.close();
      spareChunks.release(buffers.length - 1);
      idleBuffers.push(...buffers);
      permit.release();
    }
  };
}

// A Turborepo artifact is a compressed tar. Some clients name that compression in Content-Encoding, yet sign the
// compressed bytes and want them back.
import { constants, gunzipSync } from 'node:zlib';
import { codingOf, inflated } from '../../../net/http/content.js';
import { type Decoder, decodeContent } from '../transfer.js';

/** Enough gzip for the first header of a tar. It inflates to 1 MiB at most. */
const PROBE_BYTES = 1024;
const TAR_MAGIC = { text: 'ustar', at: 257 };

/** Undoes a coding that was put around the archive, and keeps one that is the archive's own. */
export const decodeArchive: Decoder = (headers, sent) => {
  const coding = codingOf(headers);
  if (coding === 'zstd') return sent;
  return coding === 'gzip' ? { body: inflatedUnlessTar(sent.body), size: undefined } : decodeContent(headers, sent);
};

async function* inflatedUnlessTar(body: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const chunks = body[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  while (start.length < PROBE_BYTES) {
    const { done, value } = await chunks.next();
    if (done) break;
    start = Buffer.concat([start, value]);
  }
  async function* whole(): AsyncGenerator<Uint8Array> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  yield* holdsTar(start.subarray(0, PROBE_BYTES)) ? whole() : inflated(whole());
}

function holdsTar(gzip: Buffer): boolean {
  try {
    const { text, at } = TAR_MAGIC;
    return gunzipSync(gzip, { finishFlush: constants.Z_SYNC_FLUSH }).toString('latin1', at, at + text.length) === text;
  } catch {
    return false;
  }
}

// A Turborepo artifact is a compressed tar. Some clients name that compression in Content-Encoding, yet sign the
// compressed bytes and want them back.
import { Readable } from 'node:stream';
import { codingOf, inflated } from '../../../net/http/content.js';
import { type Decoder, decodeContent } from '../body.js';

/** Enough gzip for the first header of a tar. */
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
  yield* (await holdsTar(start.subarray(0, PROBE_BYTES))) ? whole() : inflated(whole());
}

/** It inflates only the first chunk, since even 1 KiB of gzip can inflate to 1 MiB. */
async function holdsTar(gzip: Buffer): Promise<boolean> {
  const { text, at } = TAR_MAGIC;
  try {
    for await (const chunk of inflated(Readable.from([gzip]))) {
      return Buffer.from(chunk.subarray(at, at + text.length)).toString('latin1') === text;
    }
  } catch {
    // Inflating the whole reports the fault.
  }
  return false;
}
